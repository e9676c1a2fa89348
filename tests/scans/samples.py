"""A small scan that the tests of files share, and the ways to save it."""

import h5py
import numpy as np
import tifffile

from ctgrad import ParallelBeam
from ctgrad.phantoms import Ellipse
from ctgrad.scans import Preprocessing, load_sinogram, open_scan

VIEWS, ROWS, BINS = 36, 5, 48
DEGREES = 10 + 5.0 * np.arange(VIEWS)
AIR, DARK = 50_000, 100


def line_integrals(beam, radius, seed=0):
    """Exact ones of an uneven object, up to about 2."""
    rng = np.random.default_rng(seed)
    total = Ellipse(rng.uniform(-0.1, 0.1, 2) * radius, (0.8 * radius, 0.65 * radius)).chords(beam)
    for _ in range(6):
        place, radii = rng.uniform(-0.4, 0.4, 2) * radius, rng.uniform(0.04, 0.2, 2) * radius
        total += rng.uniform(-0.5, 1.5) * Ellipse(place, radii, rng.uniform(0, 3)).chords(beam)
    return total.numpy() / radius


_BEAM = ParallelBeam(np.radians(DEGREES), BINS)
STACK = np.stack([line_integrals(_BEAM, 20, seed) for seed in range(ROWS)], 1).astype("f4")
SINOGRAM = STACK[:, 0].astype("f8").round(4)
COUNTS = np.rint(AIR * np.exp(-STACK)).astype("u2")
GAIN = np.random.default_rng(0).uniform(0.8, 1.2, (ROWS, BINS))
FRAMES = np.rint(COUNTS * GAIN + DARK).astype("u2")
FLATS = np.rint([(AIR + noise) * GAIN + DARK for noise in (-90, 0, 90)]).astype("u2")
DARKS = np.stack([np.full((ROWS, BINS), DARK + noise, "u2") for noise in (-5, 5)])


def load(path, settings=None, **options):
    """The line integrals in a file, as an array."""
    return load_sinogram(open_scan(path, **options), settings or Preprocessing()).sinogram.numpy()


def warnings_in(notes):
    return " ".join(note for note in notes if note.startswith("warning:"))


def write_hdf5(path, arrays, units=()):
    with h5py.File(path, "w") as file:
        for name, value in arrays.items():
            file[name] = value
        for name, unit in dict(units).items():
            file[name].attrs["units"] = unit
    return path


def write_matlab_73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in arrays.items():
            text = isinstance(value, str)
            file[name] = np.atleast_2d(np.array(list(map(ord, value)), "u2") if text else value).T
            file[name].attrs["MATLAB_class"] = np.bytes_("char" if text else "double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


def write_folder(folder, frames, name="scan_{}.tif", first=0):
    folder.mkdir(exist_ok=True)
    for index, frame in enumerate(frames, first):
        tifffile.imwrite(folder / name.format(index), frame)
    return folder


def write_xtekct(folder, frames=COUNTS, **changes):
    write_folder(folder, [*frames, frames[0]], "part_{:04}.tif", first=1)
    views, rows, bins = frames.shape
    settings = {
        "Name": "part",
        "SrcToObject": 200.5,
        "SrcToDetector": 1002.5,
        "DetectorPixelsX": bins,
        "DetectorPixelsY": rows,
        "DetectorPixelSizeX": 0.2,
        "DetectorPixelSizeY": 0.25,
        "WhiteLevel": AIR,
        "Projections": views,
        "InitialAngle": -10,
        "AngularStep": -5,
    } | changes
    lines = [f"{key}={value}" for key, value in settings.items() if value is not None]
    path = folder / "part.xtekct"
    path.write_text("\r\n".join(["[XTekCT]", *lines, "[Xrays]", "XraykV=120", "Name=tube"]))
    return path
