"""Twenty real patients with seeded implants, scanned in XCIST as `xcist_scans.py` does.

    python benchmarks/xcist_patients.py EXAMPLE CACHE [names]

The slices are from `patients` in CTGRAD_SAMPLE_DATA. Each kind of implant is in two scans for
development, and in two of other patients that are held out.
"""

import os
import sys
from pathlib import Path

import numpy as np
from scipy import ndimage
from xcist_scans import Case, Implant, make

KINDS = ("concave", "hollow", "tiny", "mixed", "screws")
# The file, and the slice in it.
# fmt: off
DEVELOPMENT = [
    ("kits_00072", 1), ("covidny_A056642", 0), ("cq500_0", 5), ("cptacpda_C3L-00189", 7),
    ("luad_17-Z031", 0), ("lusc_92-8063", 0), ("cmbcrc_01068", 3), ("luad_17-Z048", 0),
    ("acrinflt_001", 1), ("covidny_A048383", 0),
]
HELD_OUT = [
    ("rider_0117", 1), ("covidny_A098752", 0), ("cq500_5", 5), ("lungfcp_01-0001", 3),
    ("luad_17-Z058", 0), ("lusc_34-5231", 0), ("ricord_419639-001012", 6), ("covidny_A046441", 0),
    ("lusc_92-7340", 0), ("covidny_A002304", 0),
]
# fmt: on
SCANS = {
    f"{KINDS[seed % len(KINDS)]}-{seed}": (seed, *patient)
    for seed, patient in enumerate(DEVELOPMENT + HELD_OUT)
}


def implants(kind: str, image: np.ndarray, pixel: float, rng: np.random.Generator) -> list[Implant]:
    """Inside the body and clear of lung, and by preference in bone where surgeons put them."""
    smooth = ndimage.gaussian_filter(image, 2)
    depth = ndimage.distance_transform_edt(smooth > -300) * pixel

    def site(radius: float, in_bone: bool = False) -> np.ndarray:
        chance = (depth > min(radius + 3, 0.8 * depth.max())) * (
            1 + 200.0 * in_bone * (smooth > 200)
        )
        index = rng.choice(chance.size, p=chance.ravel() / chance.sum())
        return np.array(divmod(index, len(image))[::-1]) + rng.uniform(-0.5, 0.5, 2)

    def one(metals: str, at: np.ndarray, radii: tuple[float, float], *shape: object) -> Implant:
        turn = rng.uniform(0, 360)
        return Implant(str(rng.choice(metals.split())), tuple(at), radii, turn, *shape)

    size = rng.uniform
    if kind == "concave":
        radius = size(9, 18)
        return [one("Fe Co", site(radius), (radius, radius * size(0.8, 1)), "cup", size(3, 7))]
    if kind == "hollow":
        radius, stent = size(5, 8), size(8, 13)
        nail = one("Ti Fe", site(radius, True), (radius, radius), "tube", size(1.5, 2.5))
        return [nail, one("Co Fe Ti", site(stent), (stent, 0.9 * stent), "tube", size(0.7, 1.2))]
    if kind == "tiny":
        at = site(15)
        places = at + rng.uniform(-14, 14, (rng.integers(2, 5), 2)) / pixel
        return [one("Au Pt Fe Ti W", each, (size(0.6, 2.5), size(0.5, 1.5))) for each in places]
    if kind == "mixed":
        radius = size(10, 15)
        at = site(radius + 8, True)
        cup = one("Ti", at, (radius + 8, radius + 8), "cup", size(3, 4))
        return [one("Co Fe", at, (radius, radius)), cup, one("Ag Au", site(3), (2.5, 1.5))]
    at, turn = site(12, True), rng.uniform(0, 180)
    across = np.array([-np.sin(np.radians(turn)), np.cos(np.radians(turn))]) * size(9, 13) / pixel
    metal, radii = str(rng.choice(["Ti", "Ti", "Fe"])), (size(10, 18), size(1.5, 3))
    return [Implant(metal, tuple(at + s * across), radii, turn + 10 * s, "bar") for s in (-1, 1)]


def patient(name: str) -> tuple[np.ndarray, Case]:
    """The slice in HU, and how it is scanned."""
    seed, file, index = SCANS[name]
    stored = np.load(Path(os.environ["CTGRAD_SAMPLE_DATA"], "patients", f"{file}.npz"))
    image, pixel = stored["hu"][index].astype("f4").clip(-1000), float(stored["spacing"])
    rng = np.random.default_rng(seed)
    voltage, current = int(rng.choice([100, 120, 120, 140])), int(rng.integers(200, 500))
    return image, Case(0, pixel, voltage, current, implants(name.split("-")[0], image, pixel, rng))


if __name__ == "__main__":
    example, cache = (Path(each).resolve() for each in sys.argv[1:3])
    cache.mkdir(parents=True, exist_ok=True)
    for name in sys.argv[3:] or SCANS:
        if not (cache / f"{name}.npz").exists():
            np.savez_compressed(cache / f"{name}.npz", **make(example, *patient(name)))
