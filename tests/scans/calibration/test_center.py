"""The centre of rotation, and angles that do not fit the views, on exact line integrals."""

import numpy as np
import pytest

from ctgrad import ConeBeam, FanBeam, InputError, ParallelBeam
from ctgrad.phantoms import Ellipse
from ctgrad.scans import find_center
from ctgrad.scans.calibration.doubts import doubt_angles
from tests.scans.samples import line_integrals

BINS = 128


def make(kind, degrees, center=None):
    angles = np.radians(degrees)
    if kind == "parallel":
        return ParallelBeam(angles, BINS, center=center)
    if kind == "cone":
        return ConeBeam(angles, 9, BINS, 2.0, 200, 400, center, center_row=2.5)
    return FanBeam(angles, BINS, 2.0, 200, 400, center, curved=kind == "curved")


def scan(beam, radius=45, seed=0):
    counts = np.random.default_rng(seed).poisson(1e4 * np.exp(-line_integrals(beam, radius, seed)))
    return -np.log(counts / 1e4)


ARCS = {
    "half turn": np.arange(17, 197, 2),
    "half turn with both ends": np.arange(0, 181, 2),
    "half turn backwards": -np.arange(0, 180, 2),
    "220°": np.arange(-40, 180, 2),
    "full turn": np.arange(0, 360, 4),
    "full turn, odd, backwards": np.linspace(360, 0, 76),
    "golden angle": np.arange(100) * 137.508,
}


@pytest.mark.parametrize("shift", [-11.3, 2.6])
@pytest.mark.parametrize(
    ("kind", "arc"),
    [
        *(("parallel", arc) for arc in ARCS),
        *(("fan", arc) for arc in ("half turn", "220°", "full turn", "full turn, odd, backwards")),
        ("curved", "full turn"),
        ("cone", "half turn"),
        ("cone", "full turn"),
    ],
)
def test_the_axis_is_found_within_a_quarter_of_a_bin(kind, arc, shift):
    center = (BINS - 1) / 2 + shift
    sinogram = scan(make(kind, ARCS[arc], center), seed=int(abs(shift)))
    assert find_center(sinogram, make(kind, ARCS[arc])) == pytest.approx(center, abs=0.25)


@pytest.mark.parametrize(
    ("kind", "arc", "center"),
    [("parallel", "half turn", 55.2), ("parallel", "half turn", 72.9), ("fan", "full turn", 15.6)],
)
def test_an_object_wider_than_the_detector(kind, arc, center):
    sinogram = 1e3 * scan(make(kind, ARCS[arc], center), radius=100)
    assert find_center(sinogram, make(kind, ARCS[arc])) == pytest.approx(center, abs=0.5)


def test_a_scan_that_cannot_show_its_axis():
    short, whole = make("parallel", np.arange(90)), make("parallel", ARCS["full turn"])
    with pytest.raises(InputError, match="needs half a turn"):
        find_center(scan(short), short)
    with pytest.raises(InputError, match="needs an object"):
        find_center(np.zeros(whole.shape), whole)
    for beam in (whole, make("parallel", ARCS["half turn"])):
        with pytest.raises(InputError, match="finds no axis"):
            find_center(np.random.default_rng(0).normal(size=beam.shape), beam)
    with pytest.raises(InputError, match="has shape"):
        find_center(scan(whole).T, whole)


@pytest.mark.parametrize(
    ("kind", "true", "stated", "warning"),
    [
        ("parallel", 180, 180, None),
        ("parallel", 360, 360, None),
        ("fan", -360, -360, None),
        ("fan", 230, 230, None),
        ("parallel", 360, 180, "look like a full turn"),
        ("parallel", 180, 360, "does not lead back"),
        ("parallel", 360 * 90 / 89, 360, "repeat the first"),
        ("fan", -360, 360, "the other way"),
        ("cone", 360, -360, "the other way"),
    ],
)
def test_a_wrong_arc_or_direction_is_noticed(kind, true, stated, warning):
    steps = np.arange(90) / 90
    notes = doubt_angles(scan(make(kind, true * steps, 68.2)), make(kind, stated * steps))
    assert [warning in note for note in notes] == [True] * bool(warning)


@pytest.mark.parametrize(("kind", "arc"), [("parallel", "half turn"), ("fan", "full turn")])
def test_a_cylinder_on_the_axis_raises_no_doubt(kind, arc):
    beam = make(kind, ARCS[arc])
    assert not doubt_angles(Ellipse((0, 0), (40, 40)).chords(beam), beam)
