"""Compile the Triton kernels for GPUs that are not here, by the path that a real launch takes.

`python -m tests.kernels.triton_builds` builds every variant for every target and prints a table.
"""

import itertools
import re
import subprocess
import tempfile
from typing import NamedTuple
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget

from ctgrad.kernels.helical import Helix
from ctgrad.kernels.layout import Layout
from ctgrad.kernels.symmetry import find_lanes
from ctgrad.kernels.triton import helical, sweep
from ctgrad.kernels.triton.tables import make_tables
from tests.scenes import SCENES

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "sm_120": GPUTarget("cuda", 120, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}


class Build(NamedTuple):
    registers: int
    spilled: int  # bytes of a thread's stack and local memory
    assembly: str
    graph: str  # Triton's own form, once tensors are laid out over threads
    machine: str = ""  # NVIDIA's SASS, of the separable kernels


def launches(scene, dtype, lanes):
    """Each kernel with its arguments. The tensors are on the meta device, so none can be read."""
    beam, grid = SCENES[scene]
    vectors, layout = beam.to_vectors(), Layout(beam.kind, beam.shape, grid)
    real, meta = torch.promote_types(dtype, torch.float32), torch.device("meta")
    tables = make_tables(vectors, layout, find_lanes(vectors, layout, real)[0], real, meta)
    image = torch.empty(1, *grid.shape, dtype=dtype, device=meta)
    sinogram, maps = image.new_empty(1, *beam.shape), sweep.Sweep(layout, tables, lanes)
    with mock.patch.object(sweep, "launch") as launch:
        maps.backproject_transpose(image, sinogram)
        maps.backproject(sinogram, image)
        maps.project_transpose(sinogram, image)
        maps.project(image, sinogram)
        if scene == "cone":
            plain = sweep.Sweep(layout, tables, 1)
            plain.cone_transpose(sinogram[0], image[0].to(real), 3, 1 << 30)
            launch.call_args_list.pop(-2)  # its packing, in one lane
            plain.cone_backproject(sinogram[0], image[0].to(real), 1 << 30)
            helix = Helix(0.1, 4, 5.0, 1.0, 60.0, 1.0, 3.0, 90.0)
            helical.backproject(sinogram, torch.ones(beam.shape[1]), helix, grid)
    return {call.args[0].__name__: (call.args[0], call.args[2:]) for call in launch.call_args_list}


def build(kernel, arguments, target):
    backend, driver = TARGETS[target].backend, mock.Mock()
    driver.get_current_device.return_value = target
    driver.get_current_target.return_value = TARGETS[target]
    with mock.patch.object(triton.runtime.driver, "_active", driver):
        code = kernel.run(*arguments, grid=(1,), warmup=True, **sweep.options(kernel, backend)).asm
    if backend == "hip":
        assert code["hsaco"]
        text, names = code["amdgcn"], (r"\.vgpr_count: +", r"\.private_segment_fixed_size: +")
        registers, spilled = (int(re.search(name + r"(\d+)", text)[1]) for name in names)
        return Build(registers, spilled, text, code["ttgir"])
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(code["cubin"])
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", file.name]
        usage = dict(re.findall(r"(\w+):(\d+)", subprocess.check_output(command, text=True)))
        listing, machine = [triton.knobs.nvidia.nvdisasm.path, "-c", "-ndf", file.name], ""
        if kernel.__name__.startswith("cone_"):
            machine = subprocess.check_output(listing, text=True)
    spilled = int(usage["STACK"]) + int(usage["LOCAL"])
    return Build(int(usage["REG"]), spilled, code["ptx"], code["ttgir"], machine)


def loop_lengths(machine):
    """The instructions in each loop of SASS, the shortest first."""
    labels = dict(re.findall(r"(\.L_\w+):\s+/\*([0-9a-f]+)\*/", machine))
    branches = re.findall(r"/\*([0-9a-f]{4,})\*/[^;]*\bBRA\b[^;]*?(\.L_\w+|0x\w+)", machine)
    spans = ((int(at, 16) - int(labels.get(to, to), 16)) // 16 + 1 for at, to in branches)
    return sorted(span for span in spans if span > 1)


def build_all(scene, dtype, lanes, target):
    return {name: build(*each, target) for name, each in launches(scene, dtype, lanes).items()}


def main():
    dtypes = torch.float32, torch.float64, torch.float16, torch.bfloat16
    print("| Target | Builds | Most registers | Bytes spilled |\n|---|---|---|---|")
    for target in TARGETS:
        builds = {
            each
            for variant in itertools.product(("fan", "curved", "cone"), dtypes, (4, 2, 1))
            if variant[1:] != (torch.float64, 4)
            for each in build_all(*variant, target).values()
        }
        registers, spilled = max(b.registers for b in builds), max(b.spilled for b in builds)
        print(f"| {target} | {len(builds)} | {registers} | {spilled} |", flush=True)


if __name__ == "__main__":
    main()
