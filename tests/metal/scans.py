"""Small scans with metal."""

import functools

import numpy as np
import pydicom
import torch
from scipy import ndimage

from ctgrad import FanBeam, Grid, Projector, fbp
from ctgrad.app.runs.metrics import compare
from ctgrad.phantoms import Ellipse, Part, Phantom, Rectangle, simulate
from ctgrad.physics import PoissonNoise, Spectrum
from ctgrad.scans import write_image

A = Projector(FanBeam(240, 224, 1.6, 400, 700), Grid((96, 96), 1.8))
BODY = (
    Part(Ellipse((0, 0), (80, 62)), "soft_tissue"),
    Part(Ellipse((-40, 20), (18, 22)), "soft_tissue", 0.3),
    Part(Ellipse((0, -28), (13, 11)), "bone", 0.8),
    Part(Ellipse((35, 25), (10, 10)), "soft_tissue", 1.1),
)
IMPLANTS = {
    "none": (),
    "rod": (Part(Ellipse((25, -20), (6, 6)), "steel"),),
    "rods": (Part(Ellipse((-28, -25), (6, 6)), "steel"), Part(Ellipse((28, -22), (5, 5)), "steel")),
    "mixed": (
        Part(Rectangle((-30, -25), (9, 4), 0.4), "titanium"),
        Part(Ellipse((30, -20), (3, 3)), "gold"),
        Part(Ellipse((5, 30), (5, 4)), "steel"),
    ),
}


@functools.cache
def scan(name, kvp=120):
    return simulate(
        Phantom(BODY, IMPLANTS[name]), A.beam, A.grid, Spectrum.tube(kvp), PoissonNoise(2e5)
    )


def errors(image, simulated):
    """The RMSE in HU near the metal, and far from it."""
    arrays = [torch.as_tensor(each).numpy() for each in (image, *simulated[1:])]
    found = compare(*arrays[:2], 2, *arrays[2:])
    return found["hu_rmse_near_metal"], found["hu_rmse_far_from_metal"]


def clinical(name):
    """The FBP in whole HU, clipped as a scanner stores it."""
    image = 1000 * (fbp(scan(name).sinogram, A, "cosine") / scan(name).water - 1)
    return image.round().clamp(-1024, 3071).numpy()


def write_series(folder, slices):
    """DICOM with a patient, an intercept and declared padding in two corners."""
    write_image(folder, 0.02 * (1 + np.stack(slices) / 1000), (3, 1.8, 1.8), water=0.02)
    for file in folder.iterdir():
        dataset = pydicom.dcmread(file)
        raw = dataset.pixel_array + 1024
        raw[:3, :3] = raw[-3:, -3:] = -2000
        dataset.PatientName, dataset.RescaleIntercept, dataset.PixelData = (
            "Phantom^A",
            -1024,
            raw.tobytes(),
        )
        dataset.add_new("PixelPaddingValue", "SS", -2000)
        dataset.save_as(file)
    return folder


def xcist(samples, name):
    """A scan that XCIST made, its projector, its reference in HU, and the body clear of metal."""
    stored = np.load(samples / "metal" / f"{name}.npz")
    beam = FanBeam(
        -np.arange(1000) * np.pi / 500, 900, 1.0, 550.0, 950.0, center=450.75, curved=True
    )
    reference = stored["reference_hu"].astype("f4")
    body = ndimage.binary_fill_holes(ndimage.binary_opening(reference > -500, iterations=3))
    body &= ~ndimage.binary_dilation(stored["cover"] > 0, iterations=2)
    on = Projector(beam, Grid((512, 512), float(stored["pixel"])))
    return torch.from_numpy(stored["sinogram"]), on, reference, body
