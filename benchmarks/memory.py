"""The memory that each way to differentiate keeps for the backward pass.

"Kept" is what the C library has handed out, so the graph's own nodes count too. "Resident" is the
most that the process grows by, forward or backward, with the heap's holes. Both need glibc.
"""

import argparse
import ctypes
import gc
import mmap
import sys
import time
import warnings
from pathlib import Path

import torch
from timing import table

import ctgrad
from ctgrad.phantoms import RandomScans

RUNS = (("unroll", 50), ("unroll", 400), ("checkpoint", 400), ("implicit", 50), ("implicit", 1000))


class Heap(ctypes.Structure):
    """`struct mallinfo2`."""

    _fields_ = (("counts", ctypes.c_size_t * 10),)


def allocated() -> float:
    """MB in use, in mapped blocks and on the heap."""
    query = ctypes.CDLL(None).mallinfo2
    query.restype = Heap
    counts = query().counts
    return (counts[4] + counts[7]) / 1e6


def resident() -> float:
    """MB that the process occupies."""
    return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE / 1e6


class Watched(ctgrad.PDHG):
    """Notes the memory after each step, those that a checkpoint replays included."""

    peak = 0.0

    def step(self, state, problem):
        state = super().step(state, problem)
        self.peak = max(self.peak, resident())
        return state


def measure(y: torch.Tensor, A: ctgrad.Projector, mode: str, iterations: int) -> list[object]:
    strength = torch.nn.Parameter(torch.ones(()))
    solver = Watched(ctgrad.TV(strength=strength), iterations, 0, mode)
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    before, idle, start = allocated(), resident(), time.perf_counter()
    image = solver(y, A)
    kept = allocated()
    image.diff().square().sum().backward()
    seconds, peak = time.perf_counter() - start, max(resident(), solver.peak)
    return [mode, iterations, kept - before, peak - idle, seconds, strength.grad.item()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=256)
    size = parser.parse_args().size
    if sys.platform != "linux" or not hasattr(ctypes.CDLL(None), "mallinfo2"):
        sys.exit("This benchmark needs Linux with glibc 2.33 or later.")
    warnings.simplefilter("ignore", ctgrad.ConvergenceWarning)
    A = ctgrad.Projector(ctgrad.ParallelBeam(180, size, 360 / size))
    y = RandomScans(A.beam, A.grid, implants=(0, 0))[0].sinogram
    for mode in ("checkpoint", "implicit"):  # imports and caches are not the solve's
        measure(y, A, mode, 2)
    print(f"PDHG with TV, {size}², 180 views, float32, with the gradient for TV's strength.")
    header = ["differentiate", "Iterations", "Kept, MB", "Resident, MB", "Seconds"]
    table([*header, "Gradient"], (measure(y, A, *run) for run in RUNS))


if __name__ == "__main__":
    main()
