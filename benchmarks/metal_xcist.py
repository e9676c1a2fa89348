"""poly_mar beside FBP and NMAR on scans that XCIST made, all with their defaults.

    python benchmarks/metal_xcist.py CACHE [names]

CACHE is the folder that `xcist_scans.py` and `xcist_patients.py` filled. The name `samples` stands
for the four scans in CTGRAD_SAMPLE_DATA, and `held-out` for the patients that no default was chosen
on. Each scan leaves its picture in CACHE. With `--images`, it scores `data=reconstructed` instead,
on the FBP clipped at 3071 HU.
"""

import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
import xcist_patients
import xcist_scans
from matplotlib.figure import Figure
from scipy import ndimage
from timing import table

import ctgrad
from ctgrad.scans import correct_metal

GROUPS = {
    "samples": ["hips", "dental", "spine", "seeds"],
    "development": [*xcist_scans.SCANS, *list(xcist_patients.SCANS)[:10]],
    "held-out": list(xcist_patients.SCANS)[10:],
}


def hounsfield(image: torch.Tensor) -> np.ndarray:
    return 1000 * (image.numpy() / 0.02 - 1)


def load(cache: Path, name: str) -> tuple[torch.Tensor, ctgrad.Projector, np.ndarray, np.ndarray]:
    """The scan, its projector, the FBP in HU of the scan without metal or noise, and the metal."""
    sample = name in GROUPS["samples"]
    folder = Path(os.environ["CTGRAD_SAMPLE_DATA"], "metal") if sample else cache
    scan, angles = np.load(folder / f"{name}.npz"), -np.arange(1000) * 2 * np.pi / 1000
    beam = ctgrad.FanBeam(angles, 900, 1.0, 550.0, 950.0, center=450.75, curved=True)
    A = ctgrad.Projector(beam, ctgrad.Grid((512, 512), float(scan["pixel"])))
    clean = (
        scan["reference_hu"] if sample else hounsfield(ctgrad.fbp(torch.tensor(scan["clean"]), A))
    )
    return torch.from_numpy(scan["sinogram"]), A, clean.astype("f4"), scan["cover"]


def measures(image: np.ndarray, reference: np.ndarray, cover: np.ndarray) -> tuple[float, ...]:
    """HU RMSE in the body and within 15 pixels of metal, both past a rim of 2 pixels, and the
    regression of the image's fine detail on the reference's, in soft tissue far from metal."""
    solid = ndimage.binary_fill_holes(ndimage.binary_opening(reference > -500, iterations=3))
    parts, _ = ndimage.label(solid)
    body = parts == np.bincount(parts[solid]).argmax()
    body &= ~ndimage.binary_dilation(cover > 0, iterations=2)
    distance, squares = ndimage.distance_transform_edt(cover == 0), (image - reference) ** 2
    soft = ndimage.binary_erosion(abs(ndimage.gaussian_filter(reference, 1)) < 200, iterations=3)
    soft &= body & (distance > 30)
    fine, true = ((each - ndimage.gaussian_filter(each, 2))[soft] for each in (image, reference))
    errors = (squares[region].mean() ** 0.5 for region in (body, body & (distance <= 15)))
    return *errors, fine @ true / (true @ true)


def draw(images: dict[str, np.ndarray], path: Path) -> None:
    """Side by side in a soft-tissue window, cut to the body in the last one."""
    solid = ndimage.binary_opening(list(images.values())[-1] > -300, iterations=4)
    box = ndimage.find_objects(ndimage.binary_dilation(solid, iterations=6).astype(int))[0]
    height, width = solid[box].shape
    figure = Figure((3.2 * len(images), 3.2 * height / width / 0.9), dpi=100, facecolor="black")
    for index, (name, image) in enumerate(images.items()):
        axes = figure.add_axes((index / len(images), 0, 1 / len(images), 0.9))
        axes.imshow(image[box], cmap="gray", vmin=-200, vmax=250)
        axes.set_title(name, color="white", fontsize=11, pad=3)
        axes.set_axis_off()
    figure.savefig(path)


def rows(cache: Path, names: list[str]) -> Iterator[list[object]]:
    for name in names:
        y, A, reference, cover = load(cache, name)
        ctgrad.PolyMAR(iterations=1)(y[::25], A[::25])  # loads the kernels
        A.T(A(A.T(y)))
        start, report = time.perf_counter(), ctgrad.PolyMAR().solve(y, A)
        middle = time.perf_counter()
        for _ in range(10):
            A.T(A(report.image))
        pairs = 10 * (middle - start) / (time.perf_counter() - middle)
        found, true = report.details["metal"] > 0, cover >= 0.5
        nmar = ctgrad.NMAR(metal=ctgrad.MetalMasks(outline=found))(y, A)
        results = {"FBP": ctgrad.fbp(y, A), "NMAR": nmar, "poly_mar": report.image}
        images = {method: hounsfield(image) for method, image in results.items()}
        draw(images | {"without metal": reference}, cache / f"{name}.png")
        scores = [measures(image, reference, cover) for image in images.values()]
        cells = [f"{body:.0f} / {near:.0f}" for body, near, _ in scores]
        missed = (true & ~found.numpy()).sum() / true.sum()
        yield [
            name,
            *cells,
            f"{scores[2][1] / scores[1][1]:.2f}",
            f"{scores[2][2]:.2f}",
            f"{missed:.0%}",
            f"{int(report.iterations)}",
            f"{pairs:.0f}",
        ]


def image_rows(cache: Path, names: list[str]) -> Iterator[list[object]]:
    for name in names:
        y, A, reference, cover = load(cache, name)
        image = hounsfield(ctgrad.fbp(y, A)).clip(max=3071)
        scores = [measures(each, reference, cover) for each in (image, correct_metal(image))]
        yield [name, *(f"{body:.0f} / {near:.0f}" for body, near, _ in scores)]


if __name__ == "__main__":
    torch.set_grad_enabled(False)
    cache, *words = (word for word in sys.argv[1:] if word != "--images")
    names = [name for word in words or GROUPS for name in GROUPS.get(word, [word])]
    print("HU RMSE in the body / near metal")
    if "--images" in sys.argv:
        table(["scan", "before", "after"], image_rows(Path(cache), names))
    else:
        header = ["scan", "FBP", "NMAR", "poly_mar", "near, over NMAR", "texture", "metal missed"]
        table([*header, "iterations", "projector pairs"], rows(Path(cache), names))
