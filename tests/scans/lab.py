"""Random lab scans from exact line integrals, with one fault each, and the default run on them."""

import functools
import math
from pathlib import Path

import numpy as np
import torch
from hydra import compose, initialize_config_dir

from ctgrad import ConeBeam, FanBeam, InputError, ParallelBeam, Projector, fbp
from ctgrad.app import settings
from ctgrad.app.sources import open_source
from ctgrad.migrations import ADDED_CORRECTIONS
from ctgrad.phantoms import Ellipse
from ctgrad.scans.corrections.shifts import Shifts

KINDS = ("parallel", "fan", "cone")
OFF = dict.fromkeys(
    [f"data.{name}" for name in (*ADDED_CORRECTIONS, "stripes", "unwrap", "check_angles")], False
)  # fmt: skip


class Lab:
    """One seeded object and scanner. `scale` makes the object wider than the detector."""

    def __init__(self, kind, seed, rows=None, scale=1.0, tube=False, photons=None, arc=None):
        self.kind, self.random = kind, np.random.default_rng([seed, KINDS.index(kind)])
        random, self.rows = self.random, rows or (24 if kind == "cone" else None)
        self.bins = int(random.integers(64, 96) if self.rows else random.integers(96, 200))
        self.views = int(random.integers(1.2 * self.bins, 2 * self.bins))
        turn = random.choice([180, 360]) if kind == "parallel" else 360
        self.degrees = np.arange(self.views) * (arc or turn) / self.views
        self.photons = photons or 10 ** random.uniform(3.7, 5)
        radius, mu = 0.34 * self.bins * scale, random.uniform(0.6, 2.5) / (0.68 * self.bins * scale)
        body = random.uniform(-0.06, 0.06, 2) * radius, radius * random.uniform(0.75, 1, 2)
        self.parts = [(mu, Ellipse(*map(tuple, body), random.uniform(0, 3)))]
        for _ in range(random.integers(4, 9)):
            place, size = random.uniform(-0.42, 0.42, 2), random.uniform(0.04, 0.16, 2)
            place, size = (0.34 * self.bins * min(scale, 1.5) * each for each in (place, size))
            if self.rows:
                place = [*place, random.uniform(-0.4, 0.4) * self.rows]
                size = [*size, random.uniform(3, 8)]
            self.parts.append(
                (mu * random.choice([-0.8, 1, 2]), Ellipse(tuple(place), tuple(size)))
            )
        if tube:
            outer, wall = 0.42 * self.bins, random.uniform(1, 4)
            rings = (3 * mu, outer), (-3 * mu, outer - wall)
            self.parts += [(value, Ellipse((0, 0), (r, r))) for value, r in rings]

    def beam(self, degrees=None, **keys):
        angles, far = np.radians(self.degrees if degrees is None else degrees), 5.0 * self.bins
        if self.kind == "parallel":
            return ParallelBeam(angles, self.bins, rows=self.rows, **keys)
        if self.kind == "fan":
            return FanBeam(angles, self.bins, 2.0, far / 2, far, **keys)
        return ConeBeam(angles, self.rows, self.bins, 2.0, far / 2, far, **keys)

    def integrals(self, beam=None):
        beam = beam or self.beam()
        y = sum(value * shape.chords(beam).numpy() for value, shape in self.parts)
        return y.reshape(beam.views, -1, self.bins)

    def counts(self, y=None, gain=1.0):
        y = self.integrals() if y is None else y
        return self.random.poisson(self.photons * gain * np.exp(-y)).astype("f4")

    def flats(self, count=10, gain=1.0):
        return self.counts(np.zeros((count, self.rows or 1, self.bins)), gain)

    def open(self, folder, counts, flats=None, degrees=None, **keys):
        """The source of a run. `degrees=False` stores no angles."""
        stated = {"theta_deg": self.degrees if degrees is None else degrees}
        flats = self.flats() if flats is None else flats
        np.savez(
            Path(folder, "scan.npz"),
            counts=counts,
            flat=flats,
            **stated if degrees is not False else {},
        )
        keys = {"data.path": str(Path(folder, "scan.npz")), **keys}
        if self.kind != "parallel":
            distances = {"bin_size": 2.0, "source_to_axis": 2.5 * self.bins}
            distances["source_to_detector"] = 5.0 * self.bins
            keys |= {f"geometry.{name}": value for name, value in distances.items()}
        keys = {"grid.size": self.bins, "grid.spacing": 1.0} | keys
        return open_source(settings.changed(config(self.kind), keys))

    def image(self, source):
        """FBP, as `(slices, H, W)`."""
        A = Projector(source.beam, source.grid)
        data = source.load(range(source.slices), torch.device("cpu"))
        return fbp(torch.stack([each.sinogram for each in data]), A).reshape(-1, *A.grid.shape[-2:])

    def distance(self, image, right):
        """Relative, in the field of view."""
        at = torch.arange(self.bins) - (self.bins - 1) / 2
        inside = torch.hypot(at, at[:, None]) < 0.46 * self.bins
        return float((image - right)[:, inside].norm() / right[:, inside].norm())


@functools.cache
def config(kind):
    with initialize_config_dir(str(settings.CONFIGS), version_base="1.3"):
        keys = ["algo=fbp", "data=file", "data.path=none", f"geometry={kind}"]
        return settings.plain(compose("config", keys))


def warnings(source):
    return [note for note in source.notes if note.startswith("warning")]


def clean(kind, seed, folder):
    """How far the corrections change a faultless scan, and its warnings."""
    rows = 20 if kind == "parallel" and seed % 4 == 0 else None
    lab = Lab(kind, seed, rows, tube=seed % 3 == 1, photons=300 if seed % 5 == 2 else None)
    counts, flats = lab.counts(), lab.flats(1 + 9 * (seed % 7 > 0))
    off = OFF | {"geometry.center": (lab.bins - 1) / 2}
    source, plain = lab.open(folder, counts, flats), lab.open(folder, counts, flats, **off)
    seen = slice(6, -6) if kind == "cone" else slice(None)  # the body is longer than the panel
    return lab.distance(lab.image(source)[seen], lab.image(plain)[seen]), source


def faulty(fault, kind, seed, folder):
    """The error with the fault over that without, uncorrected and corrected; and the source."""
    options = {"rows": 40 if fault == "lean" else None, "scale": 1.9 if ", wide" in fault else 1.0}
    options["arc"] = {"full turn": 360, "short arc": 230, "drift": 360}.get(fault)
    lab = Lab(kind, seed, **options)
    y = lab.integrals()
    scan, off = (
        FAULTS[fault.removesuffix(", wide")](lab, y),
        {"geometry.center": (lab.bins - 1) / 2},
    )
    exact = lab.photons * np.exp(-y), np.full((1, *y.shape[1:]), lab.photons)
    kept = off | OFF | {"data.truncated": "auto"}
    right = lab.image(lab.open(folder, *exact, **kept))
    usual = lab.distance(lab.image(lab.open(folder, lab.counts(y), **kept)), right) + 0.03
    try:
        raw = kept | {"data.dead_pixels": False}
        before = lab.distance(lab.image(lab.open(folder, **scan, **raw)), right)
    except InputError:
        before = math.inf
    source = lab.open(folder, **scan)
    return before / usual, lab.distance(lab.image(source), right) / usual, source, lab


def _axis(lab, y):
    lab.truth = (lab.bins - 1) / 2 + lab.random.choice([-1, 1]) * lab.random.uniform(
        0.02, 0.1
    ) * lab.bins
    return {"counts": lab.counts(lab.integrals(lab.beam(center=lab.truth)))}


def _lean(lab, y):
    lab.truth = lab.random.choice([-1, 1]) * lab.random.uniform(0.5, 5)
    return {"counts": lab.counts(lab.integrals(lab.beam(roll=math.radians(lab.truth))))}


def _jitter(lab, y):
    shifts, angles = (
        lab.random.normal(0, lab.random.uniform(1, 3), lab.views),
        np.radians(lab.degrees),
    )
    waves = np.column_stack([np.ones(lab.views), np.cos(angles), np.sin(angles)])
    lab.truth = shifts - waves @ np.linalg.lstsq(waves, shifts, rcond=None)[0]
    vectors = lab.beam().to_vectors()
    vectors[:, 1] -= torch.from_numpy(lab.truth)[:, None] * vectors[:, 2]
    return {"counts": lab.counts(lab.integrals(lab.beam().along(vectors, lab.bins)))}


def _backwards(lab, y):
    return {"counts": lab.counts(y), "degrees": -lab.degrees}


def _unstated(lab, y):
    return {"counts": lab.counts(y), "degrees": False}


def _both_ends(lab, y):
    degrees = lab.degrees * lab.views / (lab.views - 1)
    return {"counts": lab.counts(lab.integrals(lab.beam(degrees))), "degrees": False}


def _golden(lab, y):
    turn = round(lab.degrees[1] * lab.views)
    degrees = np.arange(lab.views) * 0.6180339887 % 1 * turn
    if lab.random.random() < 0.5:
        return {"counts": lab.counts(lab.integrals(lab.beam(np.sort(degrees)))), "degrees": degrees}
    return {"counts": lab.counts(lab.integrals(lab.beam(degrees))), "degrees": np.sort(degrees)}


def _blank(lab, y):
    counts, first = lab.counts(y), lab.random.integers(lab.views - 4)
    lost = [first, first + 1, lab.random.integers(lab.views)]
    counts[lost] = lab.random.normal(0, 2, counts[lost].shape).round()
    return {"counts": counts}


def _exposure(lab, y):
    gains = np.ones((lab.views, 1, 1))
    gains[lab.random.choice(lab.views, 6)] = lab.random.choice([0.3, 0.5, 2], (6, 1, 1))
    return {"counts": lab.counts(y, gains)}


def _dose(lab, y):
    fading = np.linspace(1, lab.random.uniform(0.7, 1), lab.views)[:, None, None]
    return {"counts": lab.counts(y, fading), "flats": lab.flats(gain=lab.random.choice([0.6, 2]))}


def _zingers(lab, y):
    counts = lab.counts(y)
    hit = lab.random.random(y.shape) < 0.002
    hit[..., 1:] |= hit[..., :-1] & (lab.random.random(hit[..., 1:].shape) < 0.3)
    return {"counts": counts * np.where(hit, lab.random.uniform(1.3, 2.5, y.shape), 1)}


def _drift(lab, y):
    pattern = 0.08 * np.sin(np.arange(lab.bins) / 3 + lab.random.uniform(0, 6))
    gains = 1 + pattern * np.linspace(-1, 1, lab.views)[:, None, None]
    flats = np.concatenate([lab.flats(5, gains[0]), lab.flats(5, gains[-1])])
    return {"counts": lab.counts(y, gains), "flats": flats}


def _stripes(lab, y, widths, partial=False):
    y, middle = y.copy(), lab.bins // 2
    for side, share, width in zip((-1, 1), (0.07, 0.2), widths, strict=True):
        first = middle + side * int(share * lab.bins) - width * (side < 0)
        start = lab.random.integers(lab.views // 2)
        views = slice(start, start + lab.views * 2 // 5) if partial else slice(None)
        y[views, :, first : first + width] += lab.random.choice([-1, 1]) * lab.random.uniform(
            0.1, 0.2
        )
    return {"counts": lab.counts(y)}


def _gap(lab, y):
    counts, flats = lab.counts(y), lab.flats()
    first, width = lab.random.integers(0.2 * lab.bins, 0.7 * lab.bins), lab.random.integers(2, 5)
    for each in (counts, flats):
        lost = each[..., first : first + width]
        lost[:] = [2**20 - 1, -1, lab.random.poisson(5, lost.shape)][first % 3]
    return {"counts": counts, "flats": flats}


def _missing_rows(lab, y):
    counts, flats, first = lab.counts(y), lab.flats(), lab.random.integers(6, 14)
    for each in (counts, flats):
        lost = each[:, first : first + 2 + first % 2]
        lost[:] = [2**20 - 1, -1, lab.random.poisson(5, lost.shape)][first % 3]
    return {"counts": counts, "flats": flats}


def _wrapped(lab, y):
    """Past the end of int16, past that of uint16, or shifted into int16."""
    way = lab.random.integers(3)
    gain = (5e4, 6.9e4, 5e4)[way] / lab.photons
    counts, flats = ((each * gain).astype("i4") for each in (lab.counts(y), lab.flats()))
    stored = [
        (each - 32768 * (way == 2)).astype("u2" if way == 1 else "i2") for each in (counts, flats)
    ]
    return dict(zip(("counts", "flats"), stored, strict=True))


FAULTS = {
    "gap": _gap,
    "missing rows": _missing_rows,
    "wrapped": _wrapped,
    "axis": _axis,
    "lean": _lean,
    "jitter": _jitter,
    "backwards": _backwards,
    "full turn": _unstated,
    "short arc": _unstated,
    "both ends": _both_ends,
    "golden angle": _golden,
    "blank views": _blank,
    "exposure": _exposure,
    "dose": _dose,
    "zingers": _zingers,
    "drift": _drift,
    "rings": lambda lab, y: {"counts": lab.counts(y, lab.random.normal(1, 0.02, y.shape[1:]))},
    "wide rings": lambda lab, y: _stripes(lab, y, (lab.bins // 12, lab.bins // 20)),
    "partial rings": lambda lab, y: _stripes(lab, y, (1, 3), partial=True),
}
_ONLY = {
    "missing rows": ("cone",),
    "lean": ("parallel", "cone"),
    "backwards": ("fan", "cone"),
    "full turn": ("parallel",),
}
CASES = [
    (fault, kind)
    for fault in (*FAULTS, "axis, wide", "jitter, wide", "exposure, wide")
    for kind in _ONLY.get(fault, KINDS)
]


def geometry_error(fault, source, lab):
    """In bins, in degrees or in bins rms; 0 for a fault of another kind."""
    if fault.startswith("axis"):
        return abs(source.config["geometry"]["center"] - lab.truth)
    if fault.startswith("jitter"):
        found = source.scan.sample.finding(Shifts)
        return float(np.std(lab.truth - (0 if found is None else found.measured[0])))
    return abs(source.config["data"]["lean_deg"] - lab.truth) if fault == "lean" else 0.0
