"""Check every back end and every solver on this machine, time them, and write a report.

    ctgrad-check [--device cuda:1] [--size 512] [--report ctgrad-report.md]

It takes the GPU if there is one. Other libraries that are installed are timed as back ends. The
exit status is 1 if anything that runs is wrong.
"""

import argparse
import contextlib
import functools
import math
import platform
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import ctgrad
from ctgrad import (
    BackendError,
    ConeBeam,
    FanBeam,
    Grid,
    ParallelBeam,
    Projector,
    fbp,
    phantoms,
    physics,
)
from ctgrad.app.devices import pick_device
from ctgrad.app.settings import write_text
from ctgrad.app.sweeps.tables import markdown
from ctgrad.errors import InputError
from ctgrad.geometry.checks import count
from ctgrad.hardware import widest
from ctgrad.kernels.backends import BACKENDS

OURS = ("reference", "cpu", "triton")
LIMITS = {True: 1e-4, False: 0.05}  # other libraries have other ray models
_ITERATIONS, _SOLVER_LIMIT = 10, 0.02
HEADER = ["Scan", "Back end", "Forward (ms)", "Transpose (ms)", "FBP (ms)"]
HEADER += ["Forward error", "Transpose error", "FBP error", "Dot test", "Verdict"]


def scans(size: int) -> Iterator[tuple[str, Projector, int]]:
    """Each with its batch size. Not every back end can express the curved and the tilted."""
    plane, bins = Grid((size, size), 256 / size), size * 3 // 2
    fan = (bins, 680 / bins, 540, 950)
    yield f"parallel {size}²", Projector(ParallelBeam(size, bins, 384 / bins), plane), 1
    yield f"fan {size}²", Projector(FanBeam(2 * size, *fan), plane), 1
    yield f"fan {size}², batch of 8", Projector(FanBeam(2 * size, *fan), plane), 8
    uneven = torch.rand(2 * size, generator=torch.Generator().manual_seed(0)) * 2 * math.pi
    yield f"curved {size}², irregular", Projector(FanBeam(uneven, *fan, curved=True), plane), 1
    side = size // 2
    cone = ConeBeam(side, side * 3 // 2, side * 3 // 2, 680 / (side * 3 // 2), 540, 950)
    yield f"cone {side}³", Projector(cone, Grid((side,) * 3, 256 / side)), 1
    yield (
        f"curved cone {side}³",
        Projector(cone[::4].replaced(curved=True), Grid((side,) * 3, 256 / side)),
        1,
    )
    tilted = cone[::4].replaced(tilt=0.1, roll=0.05)
    yield f"tilted cone {side}³", Projector(tilted, Grid((side,) * 3, 256 / side)), 1


def blobs(grid: Grid, batch: int, device: torch.device) -> Tensor:
    """Smooth, off centre, and different for each item."""
    axes = [axis.to(device, torch.float32) for axis in grid.coordinates()]
    centres = [(25 - 6 * item, -35 + 4 * item, 15) for item in range(batch)]
    squares = [sum((x - c) ** 2 for x, c in zip(axes, at, strict=False)) for at in centres]
    return torch.stack([0.02 * torch.as_tensor(-square / 1200).exp() for square in squares])


def maps(A: Projector, x: Tensor, y: Tensor) -> list[Callable[[], Tensor]]:
    return [lambda: A(x), lambda: A.T(y), lambda: fbp(y, A)]


def milliseconds(function: Callable[[], Tensor], repeats: int) -> float:
    """The least of some runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function().sum().item()  # waits for the device
        times.append(time.perf_counter() - start)
    return 1e3 * min(times)


def dot_test(A: Projector, x: Tensor, y: Tensor) -> float:
    """How far ⟨A u, v⟩ is from ⟨u, Aᵀ v⟩ for white noise, against its own typical size."""
    u, v = torch.randn_like(x), torch.randn_like(y)
    forward = A(u)
    gap = (forward * v).cpu().double().sum() - (u * A.T(v)).cpu().double().sum()
    return abs(gap.item()) / forward.norm().item()


def rows(size: int, device: torch.device, skipped: set[str]) -> Iterator[list[object]]:
    for name, scan, batch in scans(size):
        x, plain = blobs(scan.grid, batch, device), Projector(scan.beam, scan.grid, "reference")
        y = plain(x)
        expected = [y, plain.T(y), fbp(y, plain)]
        for backend in BACKENDS[1:]:
            A = Projector(scan.beam, scan.grid, backend)
            functions, repeats = maps(A, x, y), 1 if backend == "reference" else 5
            try:
                results = expected if backend == "reference" else [run() for run in functions]
            except BackendError as error:
                if "first-use check" in str(error):
                    yield [name, backend, *["–"] * 7, "WRONG"]
                skipped.add(str(error))
                continue
            pairs = zip(results, expected, strict=True)
            errors = [((got - want).norm() / want.norm()).item() for got, want in pairs]
            right = all(error <= LIMITS[backend in OURS] for error in errors)
            times = [milliseconds(run, repeats) for run in functions]
            gap = "–" if backend == "reference" else f"{dot_test(A, x, y):.0e}"
            checks = [*(f"{error:.0e}" for error in errors), gap]
            yield [name, backend, *times, *checks, "ok" if right else "WRONG"]


def dtype_rows(size: int, device: torch.device) -> Iterator[list[object]]:
    """The back end that `auto` takes, in each other dtype, beside float32."""
    for name, A, batch in scans(size):
        x = blobs(A.grid, batch, device)
        y = A(x)
        expected = [y, A.T(y), fbp(y, A)]
        for dtype in {widest(device), torch.float16, torch.bfloat16} - {torch.float32}:
            try:
                pairs = zip(maps(A, x.to(dtype), y.to(dtype)), expected, strict=True)
                error = max(((run() - want).norm() / want.norm()).item() for run, want in pairs)
            except BackendError:
                error = math.inf
            right = error <= max(LIMITS[True], 8 * torch.finfo(dtype).eps)
            yield [
                name,
                str(dtype).removeprefix("torch."),
                f"{error:.0e}",
                "ok" if right else "WRONG",
            ]


def solver_rows(size: int, device: torch.device) -> Iterator[list[object]]:
    """Each solver on the device, beside the same on the CPU."""
    beam = FanBeam(size, size * 3 // 2, 600 / size, 541, 949)
    A, noise = Projector(beam, Grid((size, size), 358 / size)), physics.PoissonNoise(1e5)
    y = phantoms.simulate(phantoms.thorax(), beam, A.grid, noise=noise).sinogram
    for name in ctgrad.__all__:
        kind: Any = getattr(ctgrad, name)
        if ctgrad.Solver not in getattr(kind, "__mro__", ())[1:]:
            continue
        solve = functools.partial(kind(iterations=_ITERATIONS, tol=0), A=A)
        try:
            expected, image = solve(y), solve(y.to(device))
            error = ((image.cpu() - expected).norm() / expected.norm()).item()
            elapsed = milliseconds(functools.partial(solve, y.to(device)), 1)
            yield [name, elapsed, f"{error:.0e}", "ok" if error < _SOLVER_LIMIT else "WRONG"]
        except Exception as failure:  # the report is there to tell us of just these
            yield [name, "–", f"{type(failure).__name__}: {failure}"[:200], "WRONG"]


def machine(device: torch.device) -> list[str]:
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else str(device)
    versions = []
    for package in ("ctgrad", "torch", "triton", "numba", "astra-toolbox", "tomosipo"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions.append(f"{package} {metadata.version(package)}")
    system = f"{platform.system()} {platform.machine()}, Python {platform.python_version()}"
    return [f"Device: {name}, {torch.get_num_threads()} CPU threads", system, ", ".join(versions)]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--device", default="auto")
    parser.add_argument("--size", type=int, help="pixels across; 512 on a GPU, else 128")
    parser.add_argument("--report", type=Path, default=Path("ctgrad-report.md"))
    options, skipped = parser.parse_args(), set[str]()
    try:
        device = pick_device(options.device)
        size = count("--size", options.size or (128 if device.type == "cpu" else 512), least=16)
        torch.manual_seed(0)
        with warnings.catch_warnings(record=True) as caught:
            print("checking the back ends", flush=True)
            kernels = list(rows(size, device, skipped))
            dtypes = sorted(dtype_rows(min(size, 64), device), key=str)
            print("checking the solvers", flush=True)
            solvers = list(solver_rows(min(size, 256), device))
        header = ["Solver", f"{_ITERATIONS} iterations (ms)", "Difference from the CPU", "Verdict"]
        notes = sorted(skipped | {str(each.message) for each in caught})
        parts = [
            "# ctgrad check",
            *machine(device),
            markdown(HEADER, kernels),
            markdown(["Scan", "Dtype", "Difference from float32", "Verdict"], dtypes),
            markdown(header, solvers),
        ]
        report = "\n\n".join([*parts, "\n".join(f"- {note}" for note in notes)]) + "\n"
        print(report)
        write_text(options.report, report)
    except InputError as error:
        sys.exit(f"error: {error}")
    print(f"written to {options.report}. Please send it to us.")
    return int(any(row[-1] == "WRONG" for row in kernels + dtypes + solvers))


if __name__ == "__main__":
    sys.exit(main())
