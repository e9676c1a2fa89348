"""Check every installed back end against the reference, and time them side by side.

    python benchmarks/backends.py [--device cuda:1] [--size 512]

It takes the GPU if there is one. The exit status is 1 if a back end that runs is wrong.
"""

import argparse
import math
import sys
from collections.abc import Callable, Iterator

import torch
from timing import seconds, table
from torch import Tensor

from ctgrad import BackendError, ConeBeam, FanBeam, Grid, ParallelBeam, Projector, fbp
from ctgrad.kernels.backends import BACKENDS

OURS = ("reference", "cpu", "triton")
LIMITS = {True: 1e-4, False: 0.05}  # other libraries have other ray models
HEADER = ["Scan", "Back end", "Forward (ms)", "Transpose (ms)", "FBP (ms)"]
HEADER += ["Forward error", "Transpose error", "FBP error", "Dot test", "Verdict"]


def scans(size: int) -> Iterator[tuple[str, Projector, int]]:
    """Each with its batch size. All back ends can express them, but for the curved one."""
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


def blobs(grid: Grid, batch: int, device: torch.device) -> Tensor:
    """Smooth, off centre, and different for each item."""
    axes = [axis.to(device, torch.float32) for axis in grid.coordinates()]
    centres = [(25 - 6 * item, -35 + 4 * item, 15) for item in range(batch)]
    squares = [sum((x - c) ** 2 for x, c in zip(axes, at, strict=False)) for at in centres]
    return torch.stack([0.02 * torch.exp(-square / 1200) for square in squares])


def maps(A: Projector, x: Tensor, y: Tensor) -> list[Callable[[], Tensor]]:
    return [lambda: A(x), lambda: A.T(y), lambda: fbp(y, A)]


def milliseconds(function: Callable[[], Tensor], device: torch.device, repeats: int) -> float:
    def finished() -> None:
        function()
        if device.type != "cpu":
            torch.accelerator.synchronize(device)

    return 1e3 * seconds(finished, repeats, warm=repeats > 1)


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
            times = [milliseconds(run, device, repeats) for run in functions]
            gap = "–" if backend == "reference" else f"{dot_test(A, x, y):.0e}"
            checks = [*(f"{error:.0e}" for error in errors), gap]
            yield [name, backend, *times, *checks, "ok" if right else "WRONG"]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--size", type=int, help="pixels across; 512 on a GPU, else 128")
    options = parser.parse_args()
    device = torch.device(options.device)
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device
    print(f"Device: {name}. PyTorch {torch.__version__}. Errors are relative to the reference.")
    torch.manual_seed(0)
    skipped: set[str] = set()
    verdicts = []

    def noted(row: list[object]) -> list[object]:
        verdicts.append(row[-1])
        return row

    size = options.size or (128 if device.type == "cpu" else 512)
    table(HEADER, map(noted, rows(size, device, skipped)))
    print("\nLeft out:\n", *(f"- {reason}" for reason in sorted(skipped)), sep="\n")
    return int("WRONG" in verdicts)


if __name__ == "__main__":
    sys.exit(main())
