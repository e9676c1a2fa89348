"""Scans with metal from another simulator: XCIST, with the scanner of the AAPM CT-MAR challenge.

    pip install gecatsim==1.6.6
    python benchmarks/xcist_scans.py EXAMPLE CACHE [names]

EXAMPLE is a clone of github.com/xcist/example, which has the scanner's settings and the anatomy.
CACHE is a folder outside this repository. Scans that it holds already are not made again.
`benchmarks/metal_xcist.py` scores them.
"""

import contextlib
import json
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

SIZE, FINER = 512, 4


class Implant(NamedTuple):
    material: str
    at: tuple[float, float]  # column and row
    radii: tuple[float, float]  # mm
    degrees: float = 0.0
    shape: str = "ellipse"  # or "bar", "tube", or "cup", which is half a tube
    wall: float = 0.0  # mm, of a tube or a cup


class Case(NamedTuple):
    anatomy: int  # the number of one of the challenge's images, or 0 for our own thorax
    pixel: float  # mm
    kvp: int
    milliamperes: int
    implants: list[Implant]


def disc(material: str, column: float, row: float, radius: float) -> Implant:
    return Implant(material, (column, row), (radius, radius))


def bar(material: str, column: float, row: float, *size: float) -> Implant:
    return Implant(material, (column, row), size[:2], size[2], "bar")


def shell(shape: str, material: str, column: float, row: float, *size: float) -> Implant:
    return Implant(material, (column, row), size[:2], size[2], shape, size[3])


# fmt: off
SCANS = {
    "pacemaker": Case(11, 0.95, 120, 400, [
        shell("tube", "Ti", 335, 160, 22, 6, 15, 1.2), bar("Fe", 328, 158, 8, 3, 15),
        disc("Pt", 268, 215, 0.8)]),
    "shoulder": Case(23, 0.9, 140, 500, [disc("Co", 420, 233, 19)]),
    "coil": Case(2, 0.8, 120, 300, [disc("Pt", 256, 235, 3.5), bar("Ti", 295, 255, 6, 1, 30)]),
    "steel-screws": Case(14, 0.75, 100, 400, [
        bar("Fe", 240, 335, 17, 2.5, -75), bar("Fe", 274, 335, 17, 2.5, 75)]),
    "jaw": Case(18, 0.5, 100, 300, [
        disc("Ti", 200, 110, 2.2), disc("Ti", 310, 110, 2.2),
        shell("tube", "Au", 236, 64, 4, 3.5, 0, 1)]),
    "one-hip": Case(28, 0.85, 120, 250, [
        disc("Fe", 175, 212, 14), shell("cup", "Ti", 175, 212, 24, 24, 0, 4)]),
    "two-hips": Case(27, 0.85, 140, 450, [
        disc("Co", 378, 226, 16), shell("cup", "Co", 378, 226, 25, 25, 180, 3),
        Implant("Ti", (170, 226), (13, 9), 20)]),
    "fillings": Case(6, 0.55, 120, 350, [
        disc("Ag", 212, 135, 3.5), Implant("Ag", (216, 108), (3, 2), 60), disc("Ag", 308, 135, 4),
        disc("Zr", 290, 80, 3)]),
    "rods-80kv": Case(13, 0.9, 80, 600, [disc("Ti", 238, 348, 3), disc("Ti", 272, 348, 3)]),
    "markers": Case(4, 1.15, 100, 300, [
        disc("Au", 243, 240, 0.6), Implant("Au", (268, 232), (1.5, 0.5), 40),
        disc("Fe", 258, 256, 1.0)]),
    "nail": Case(24, 0.9, 120, 200, [
        shell("tube", "Ti", 425, 245, 6, 6, 0, 2.5), bar("Fe", 448, 245, 9, 1.8, 90)]),
    "bullet": Case(1, 1.0, 140, 250, [
        Implant("Pb", (262, 262), (6, 4), 35), disc("Pb", 240, 240, 1), disc("Cu", 232, 225, 1.5)]),
    "valve": Case(3, 0.85, 100, 500, [
        shell("tube", "Co", 268, 190, 12, 11, 0, 1.5), disc("Fe", 255, 128, 1.0)]),
    "cobalt-rods": Case(21, 0.9, 120, 300, [
        bar("Ti", 243, 335, 18, 3, -80), bar("Ti", 275, 335, 18, 3, 80),
        disc("Co", 239, 360, 3), disc("Co", 279, 360, 3)]),
    "resurfaced-hip": Case(5, 1.2, 120, 350, [
        disc("Co", 175, 238, 20), shell("cup", "Ti", 175, 238, 28, 28, 0, 3.5)]),
    "molars": Case(8, 0.55, 100, 450, [
        Implant("Ag", (229, 120), (4, 3), 80), disc("Au", 285, 120, 2.5), disc("Ti", 238, 80, 2)]),
    "stent": Case(12, 1.0, 120, 300, [
        shell("tube", "Fe", 277, 255, 11, 11, 0, 1.2), disc("Fe", 258, 138, 0.8),
        disc("Fe", 275, 138, 0.8)]),
    "neck-screws": Case(16, 0.7, 120, 250, [
        bar("Ti", 243, 232, 13, 1.8, -75), bar("Ti", 279, 232, 13, 1.8, 75),
        disc("Co", 238, 254, 2), disc("Co", 284, 254, 2)]),
    "jaw-plate": Case(19, 0.55, 80, 500, [
        bar("Ti", 305, 112, 14, 1.2, 65), bar("Ti", 293, 108, 5, 1, -25)]),
    "shrapnel": Case(25, 0.95, 140, 200, [
        Implant("Fe", (285, 250), (7, 4), 20), Implant("Cu", (120, 265), (4, 2), 70),
        disc("W", 395, 300, 1.5)]),
    "bridge": Case(7, 0.55, 120, 300, [
        Implant("Ag", (228, 118), (3.5, 3), 90), Implant("Zr", (233, 100), (3.5, 2.5), 70),
        disc("Au", 297, 118, 2)]),
    "implants": Case(20, 0.5, 100, 350, [disc("Ti", 215, 112, 2.2), disc("Ti", 297, 112, 2.2)]),
    "neck-plate": Case(15, 0.8, 140, 200, [
        bar("Fe", 262, 208, 9, 1.2, 0), bar("Fe", 254, 217, 6, 1.5, 90),
        bar("Fe", 270, 217, 6, 1.5, 90)]),
    "graft": Case(22, 0.9, 100, 450, [
        shell("tube", "Co", 268, 205, 13, 12, 30, 1.0), disc("Fe", 255, 140, 0.9)]),
    "pellets": Case(26, 0.9, 120, 250, [
        disc("Pb", 95, 275, 1.8), disc("Pb", 140, 335, 1.5), disc("Fe", 405, 290, 3)]),
    "hip-stems": Case(29, 0.9, 120, 500, [
        Implant("Ti", (168, 210), (14, 10), 70), disc("Fe", 338, 225, 11)]),
}
PICTURE = {"thorax": Case(0, 0.7, 120, 400, [
    disc("Co", 226, 380, 4), disc("Co", 286, 380, 4), disc("Pt", 275, 240, 1.2)])}
# fmt: on


def paint(implant: Implant, pixel: float) -> np.ndarray:
    """Where it lies, on a grid that is `FINER` times as fine as the image."""
    places = (np.arange(SIZE * FINER) + 0.5) / FINER - 0.5
    offset = (places - implant.at[0]) + 1j * (places[:, None] - implant.at[1])
    turned = offset * pixel * np.exp(-1j * np.radians(implant.degrees))
    (x, y), (a, b) = (turned.real, turned.imag), implant.radii
    if implant.shape == "bar":
        return (abs(x) < a) & (abs(y) < b)
    inside = np.hypot(x / a, y / b) < 1
    if implant.shape != "ellipse":
        inside &= np.hypot(x / (a - implant.wall), y / (b - implant.wall)) > 1
    return inside & (x > 0) if implant.shape == "cup" else inside


def own_thorax() -> np.ndarray:
    """In HU."""
    from ctgrad import Grid, phantoms
    from ctgrad.physics import attenuation

    maps = phantoms.thorax().with_implants(()).paint(Grid((SIZE, SIZE), PICTURE["thorax"].pixel))
    image = sum(attenuation(name, 70.0) * each for name, each in maps.items())
    return 1000 * (image / attenuation("water", 70.0) - 1).numpy()


def anatomy(example: Path, number: int) -> np.ndarray:
    path = example / f"AAPM_datachallenge/scoring/submission/{number:02}.raw"
    return np.fromfile(path, "<f4").reshape(SIZE, SIZE) if number else own_thorax()


def tissues(image: np.ndarray) -> dict[str, np.ndarray]:
    """Water and bone, from HU. The image's own metal gives way to the tissue around it."""
    metal = ndimage.binary_dilation(image > 4500, iterations=2)
    nearest = ndimage.distance_transform_edt(metal, return_distances=False, return_indices=True)
    filled = ndimage.gaussian_filter(image[tuple(nearest)].clip(max=400), 3)
    relative = (1 + np.where(metal, filled, image) / 1000).clip(0) * (image > -950)
    bone = ((relative - 1.1) / (2.45 - 1.1)).clip(0)
    water = relative.clip(max=1.1) * (1 - bone).clip(0)
    return {"water": water, "bone": (relative - water) / 2.45}


def scan(example: Path, case: Case, maps: list[tuple[str, np.ndarray]], noise: bool) -> np.ndarray:
    import gecatsim
    from gecatsim.pyfiles import Prep_BHC_Accurate, Scatter_ConvolutionModel, Scatter_Correction

    for module in (Scatter_ConvolutionModel, Scatter_Correction):
        module.conv2 = signal.fftconvolve  # the same values as its loop in Python
    layers = []
    for number, (material, whole) in enumerate(maps):
        whole, step = whole[::-1], case.pixel * SIZE / len(whole)
        rows, columns = ndimage.find_objects((whole > 0).astype(int))[0]
        part = np.pad(whole[rows, columns], 2).astype("<f4")
        part.tofile(f"{number}.vf")
        layers.append({
            "mat_name": material, "volumefractionmap_filename": f"{number}.vf",
            "volumefractionmap_datatype": "float", "density_scale": 1.0,
            "cols": part.shape[1], "rows": part.shape[0], "slices": 1,
            "x_size": step, "y_size": step, "z_size": 100.0, "z_offset": 1.0,
            "x_offset": (len(whole) + 1) / 2 - columns.start + 2,
            "y_offset": rows.stop + 2 - (len(whole) - 1) / 2,
        })  # fmt: skip
    description = {key: [layer[key] for layer in layers] for key in layers[0]}
    Path("sim.json").write_text(json.dumps(description | {"n_materials": len(layers)}))
    settings = example / "AAPM_datachallenge/simulation_scripts"
    names = ("phantom", "protocol", "physics", "scanner", "recon")
    ct = gecatsim.CatSim(*(str(settings / f"AAPM_MAR_{name}") for name in names))
    ct.resultsName, ct.protocol.mA = "out", case.milliamperes
    ct.protocol.spectrumFilename = f"xcist_kVp{case.kvp}_tar7_bin1.dat"
    ct.physics.enableQuantumNoise = ct.physics.enableElectronicNoise = int(noise)
    ct.physics.srcYSampleCount = ct.physics.viewSampleCount = 1  # 2 each would take 4 times as long
    ct.physics.BHC_vec_fname = "water.npy"  # the precorrection, which both scans of a case share
    if not Path("water.npy").exists():
        np.save("water.npy", Prep_BHC_Accurate.gen_BHC_vec(ct.air_scan()))
    ct.run_all()
    return np.fromfile("out.prep", "<f4").reshape(1000, 900)


def make(example: Path, image: np.ndarray, case: Case) -> dict[str, np.ndarray]:
    """`clean` is the scan without metal and noise, and `cover` each pixel's share of metal."""
    body, taken, metals = tissues(image), np.zeros((SIZE * FINER,) * 2, bool), {}
    for implant in case.implants:
        own = paint(implant, case.pixel) & ~taken
        metals[implant.material], taken = metals.get(implant.material, False) | own, taken | own
    cover = taken.reshape(SIZE, FINER, SIZE, FINER).mean((1, 3), dtype="f4")
    displaced = [(name, each * (1 - cover)) for name, each in body.items()]
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        sinogram = scan(example, case, displaced + list(metals.items()), noise=True)
        clean = scan(example, case, list(body.items()), noise=False)
    return {"sinogram": sinogram, "clean": clean, "cover": cover, "pixel": np.array(case.pixel)}


if __name__ == "__main__":
    example, cache = (Path(each).resolve() for each in sys.argv[1:3])
    cache.mkdir(parents=True, exist_ok=True)
    for name, case in (SCANS | PICTURE).items():
        if name in (sys.argv[3:] or [name]) and not (cache / f"{name}.npz").exists():
            made = make(example, anatomy(example, case.anatomy), case)
            np.savez_compressed(cache / f"{name}.npz", **made)
