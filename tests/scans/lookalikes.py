"""Faultless scans of objects that look like faults, behind a bowtie and with a swinging current."""

from pathlib import Path

import numpy as np
import torch

from ctgrad import Grid, Projector, fbp, scans
from ctgrad.phantoms import Ellipse, Rectangle
from ctgrad.scans.preparation import data_keys
from tests.scans.lab import Lab


def _disc(at, radius):
    return Ellipse(tuple(at), (radius, radius))


def _somewhere(lab, least, most):
    angle = lab.random.uniform(0, 7)
    return lab.random.uniform(least, most) * lab.bins * np.array([np.cos(angle), np.sin(angle)])


def _pins(lab, mu):
    sizes = lab.random.uniform(0.8, 7, lab.random.integers(1, 4))
    pins = [(lab.random.uniform(0.4, 1.2) / r, _disc(_somewhere(lab, 0, 0.2), r)) for r in sizes]
    return [(mu / 2, _disc(_somewhere(lab, 0, 0.05), 0.3 * lab.bins)), *pins]


def _tubes(lab, mu):
    at, parts = _somewhere(lab, 0, lab.random.choice([0, 0.004, 0.04])), []
    for radius in lab.random.uniform(0.04, 0.42, 2) * lab.bins:
        parts += [
            (3 * mu, _disc(at, radius)),
            (-3 * mu, _disc(at, radius - lab.random.uniform(1, 3))),
        ]
    return [*parts, (2 * mu, _disc(_somewhere(lab, 0.02, 0.2), 0.05 * lab.bins))]


def _plate(lab, mu):
    half = lab.random.uniform(0.3, 1.0) * lab.bins, lab.random.uniform(0.01, 0.06) * lab.bins
    turn = lab.random.uniform(0, 3)
    return [(mu, Rectangle((0, 0), half, turn)), (2 * mu, _disc(_somewhere(lab, 0, 0.02), 2))]


def _holder(lab, mu):
    if lab.random.random() < 0.5:
        posts = [_somewhere(lab, 0.45, 0.75) for _ in range(3)]
        return lab.parts + [(mu, _disc(at, 0.05 * lab.bins)) for at in posts]
    radius = lab.random.uniform(0.52, 0.75) * lab.bins
    return [*lab.parts, (mu, _disc((0, 0), radius + 3)), (-mu, _disc((0, 0), radius))]


def _off_centre(lab, mu):
    at = _somewhere(lab, 0.2, 0.33)
    return [
        (3 * mu, Ellipse(tuple(at), (0.12 * lab.bins, 0.08 * lab.bins))),
        (3 * mu, _disc(at + 3, 3)),
    ]


def _round(lab, mu):
    return [
        (
            mu,
            _disc(
                _somewhere(lab, 0, lab.random.choice([0, 0.01])),
                lab.random.uniform(0.1, 0.46) * lab.bins,
            ),
        )
    ]


OBJECTS = {
    "pins": _pins,
    "tubes": _tubes,
    "plate": _plate,
    "holder": _holder,
    "off centre": _off_centre,
    "round": _round,
}


def _patient(lab, folder):
    files = sorted(Path(folder).glob("*.npz"))
    hu = torch.from_numpy(np.load(files[lab.random.integers(len(files))])["hu"][0]).float()
    A = Projector(lab.beam(), Grid((512, 512), 0.92 * lab.bins / 512))
    return A((1 + hu / 1000).clamp(0, 4) * 4 / lab.bins).numpy()[:, None]


def corrected(name, seed, folder, patients=None):
    """How far the corrections change the image, and their findings.

    The right image is that of the same counts, divided by the current and left alone otherwise.
    """
    lab = Lab(("parallel", "fan")[seed % 2], seed, photons=10 ** (4.3 + seed * 0.618 % 1))
    if name == "patient":
        y = _patient(lab, patients)
    else:
        lab.parts = OBJECTS[name](lab, lab.parts[0][0])
        y = lab.integrals()
    cut = y[..., [0, -1]].max() > 0.01
    bowtie = np.exp(-lab.random.choice([0, 1.5]) * np.linspace(-1, 1, lab.bins) ** 2)
    swing = lab.random.choice([0, 0.4]) * (
        not cut
    )  # without air, it cannot be told from the object
    current = (
        1 + swing * np.cos(2 * np.radians(lab.degrees) + lab.random.uniform(0, 7))[:, None, None]
    )
    counts, flats = lab.counts(y, bowtie * current), lab.flats(10, bowtie)
    keys = {
        "geometry": lab.kind,
        "grid": Grid((lab.bins,) * 2, 1.0),
        "path": Path(folder, "scan.npz"),
    }
    if lab.kind == "fan":
        keys |= {
            "bin_size": 2.0,
            "source_to_axis": 2.5 * lab.bins,
            "source_to_detector": 5.0 * lab.bins,
        }
    off = {key: False for key, value in data_keys().items() if value == "auto"}
    off |= {
        "values": "counts",
        "air": "flats",
        "rows_are": "auto",
        "truncated": "auto" if cut else False,
    }
    images = []
    for readings, more in ((counts / current, off | {"center": (lab.bins - 1) / 2}), (counts, {})):
        np.savez(keys["path"], counts=readings, flat=flats, theta_deg=lab.degrees)
        scan = scans.prepare(**keys, **more)
        images.append(fbp(scan.sinogram, scan.projector)[None])
    return lab.distance(images[1], images[0]), scan.findings
