"""Compile the Triton kernels for GPUs that are not here, with the arguments of real launches.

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
from triton.compiler import ASTSource
from triton.runtime.jit import mangle_type

from ctgrad.kernels.layout import Layout
from ctgrad.kernels.symmetry import find_lanes
from ctgrad.kernels.triton import sweep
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
    shuffles_in_loops: bool  # whether a loop passes tensors between threads


def launches(scene, dtype, lanes):
    """Each kernel with its arguments. The tensors are on the meta device, so none can be read."""
    beam, grid = SCENES[scene]
    vectors, layout = beam.to_vectors(), Layout(beam.kind, beam.shape, grid)
    real, meta = torch.promote_types(dtype, torch.float32), torch.device("meta")
    tables = make_tables(vectors, layout, find_lanes(vectors, layout, real)[0], real, meta)
    image, sinogram = (torch.empty(1, *s, dtype=dtype, device=meta) for s in (grid.shape, beam.shape))
    maps = sweep.Sweep(layout, tables, lanes)
    with mock.patch.object(sweep, "launch") as launch:
        maps.project(image, sinogram)
        maps.project_transpose(sinogram, image)
        maps.backproject(sinogram, image)
        maps.backproject_transpose(image, sinogram)
    found = {call.args[0].__name__: (call.args[0], call.args[2:]) for call in launch.call_args_list}
    given = [a for _, arguments in found.values() for a in arguments if torch.is_tensor(a)]
    assert {tensor.device for tensor in given} == {meta}
    return found


def build(kernel, arguments, target):
    signature, constants, aligned = {}, {}, {}
    for parameter, value in zip(kernel.params, arguments, strict=True):
        if parameter.is_constexpr:
            signature[parameter.name], constants[parameter.name] = "constexpr", value
        elif torch.is_tensor(value):
            signature[parameter.name] = mangle_type(value)
            aligned[parameter.num,] = [["tt.divisibility", 16]]
        else:
            assert parameter.do_not_specialize
            signature[parameter.name] = "i32"
    source = ASTSource(kernel, signature, constants, aligned)
    code = triton.compile(source, TARGETS[target], dict(sweep.OPTIONS[TARGETS[target].backend])).asm
    shuffles = bool(re.search(r"(?m)^ {6,}%\S+ = ttg\.convert_layout", code["ttgir"]))
    shuffles &= "scf.for" in code["ttgir"]
    if TARGETS[target].backend == "hip":
        assert code["hsaco"]
        text, names = code["amdgcn"], (r"\.vgpr_count: +", r"\.private_segment_fixed_size: +")
        return Build(*(int(re.search(name + r"(\d+)", text)[1]) for name in names), text, shuffles)
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(code["cubin"])
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", file.name]
        usage = dict(re.findall(r"(\w+):(\d+)", subprocess.check_output(command, text=True)))
    spilled = int(usage["STACK"]) + int(usage["LOCAL"])
    return Build(int(usage["REG"]), spilled, code["ptx"], shuffles)


def build_all(scene, dtype, lanes, target):
    return {name: build(*each, target) for name, each in launches(scene, dtype, lanes).items()}


if __name__ == "__main__":
    dtypes = torch.float32, torch.float64, torch.float16, torch.bfloat16
    for variant in itertools.product(("fan", "curved", "cone"), dtypes, (4, 2, 1), TARGETS):
        if variant[1:3] == (torch.float64, 4):
            continue
        builds = build_all(*variant).values()
        registers, spilled = max(b.registers for b in builds), max(b.spilled for b in builds)
        print(*variant, f"at most {registers} registers, {spilled} bytes spilled", flush=True)
