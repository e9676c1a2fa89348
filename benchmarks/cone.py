"""A cone beam on the CPU, beside the Joseph projector of RTK (`pip install itk-rtk`).

    python benchmarks/cone.py [--size 128]

Each case runs in a process of its own, on as many threads as torch has, so its memory is its own.
"""

import argparse
import math
import multiprocessing
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
import torch
from timing import peak_memory, seconds, table

from ctgrad import ConeBeam, Grid, Projector

NEAR, FAR = 500.0, 800.0
Map = Callable[[np.ndarray], np.ndarray]


class Result(NamedTuple):
    forward: float
    transpose: float
    memory: float
    views: np.ndarray  # a few of them


def scan(size: int, even: bool) -> tuple[ConeBeam, Grid]:
    """128³ has 180 views of 192². Uneven views have no symmetry for ctgrad to use."""
    views, side = size * 45 // 32, size * 3 // 2
    shifts = 0 if even else np.random.default_rng(0).uniform(-0.3, 0.3, views)
    angles = (np.arange(views) + shifts) * (2 * math.pi / views)
    return ConeBeam(angles, side, side, 208 / size, NEAR, FAR), Grid((size,) * 3, 128 / size)


def ours(beam: ConeBeam, grid: Grid) -> tuple[Map, Map]:
    A = Projector(beam, grid)
    return lambda x: A(torch.from_numpy(x)).numpy(), lambda y: A.T(torch.from_numpy(y)).numpy()


def rtk(beam: ConeBeam, grid: Grid) -> tuple[Map, Map]:
    """RTK turns about its y axis, and its source starts on its +z, which is our last row."""
    import itk
    from itk import RTK

    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(torch.get_num_threads())
    geometry, kind = RTK.ThreeDCircularProjectionGeometry.New(), itk.Image[itk.F, 3]
    for angle in beam.angles.tolist():
        geometry.AddProjection(NEAR, FAR, math.degrees(angle))

    def centred(array: np.ndarray, step: float) -> Any:
        image = itk.image_view_from_array(array)
        image.SetSpacing([step] * 3)
        image.SetOrigin([-(count - 1) / 2 * step for count in array.shape[::-1]])
        return image

    def apply(operator: Any, result: np.ndarray, step: float, source: Any) -> np.ndarray:
        running, target = operator[kind, kind].New(), centred(result, step)
        running.SetInput(0, target)
        running.SetInput(1, source)
        running.SetGeometry(geometry)
        running.Update()
        return itk.array_from_image(running.GetOutput())

    def forward(x: np.ndarray) -> np.ndarray:
        volume = centred(np.ascontiguousarray(x.swapaxes(0, 1)), grid.spacing[0])
        empty = np.zeros(beam.shape, np.float32)
        return apply(RTK.JosephForwardProjectionImageFilter, empty, beam.bin_size, volume)

    def transpose(y: np.ndarray) -> np.ndarray:
        empty, views = np.zeros(grid.shape, np.float32), centred(y, beam.bin_size)
        back = apply(RTK.JosephBackProjectionImageFilter, empty, grid.spacing[0], views)
        return back.swapaxes(0, 1)

    return forward, transpose


def measure(library: Callable[..., tuple[Map, Map]], size: int, even: bool) -> Result:
    beam, grid = scan(size, even)
    squares = sum((x - c) ** 2 for x, c in zip(grid.coordinates(), (12, -18, 9), strict=True))
    image = torch.exp(-squares / 300).float().numpy()
    forward, transpose = library(beam, grid)
    sinogram, repeats = forward(image), 3 if library is ours else 1
    small = library(*scan(16, even))
    small[1](small[0](np.ones((16,) * 3, np.float32)))  # loads the code for both directions
    times = [
        seconds(lambda: forward(image), repeats, warm=False),
        seconds(lambda: transpose(sinogram), repeats, warm=False),
    ]
    return Result(*times, peak_memory(), sinogram[::17].copy())


def rows(size: int) -> Iterator[list[object]]:
    def alone(*arguments: Any) -> Result:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(measure, *arguments).result()

    theirs = alone(rtk, size, True) if find_spec("itk") else None
    if theirs:
        yield ["RTK, Joseph", theirs.forward, theirs.transpose, "1×", theirs.memory, "–"]
    for name, even in (("ctgrad", True), ("ctgrad, uneven views", False)):
        result, ratio, gap = alone(ours, size, even), "pip install itk-rtk", "–"
        if theirs:
            ratio = f"{sum(theirs[:2]) / sum(result[:2]):.1f}×"
        if theirs and even:
            gap = (
                f"{np.linalg.norm(result.views - theirs.views) / np.linalg.norm(theirs.views):.0e}"
            )
        yield [name, result.forward, result.transpose, ratio, result.memory, gap]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=128, help="voxels across")
    size = parser.parse_args().size
    print("{1.shape} voxels, and projections of shape {0.shape}.".format(*scan(size, True)))
    header = ["Projector", "Forward (s)", "Transpose (s)", "Speed, both ways", "Peak memory (GB)"]
    table([*header, "Difference from RTK"], rows(size))
