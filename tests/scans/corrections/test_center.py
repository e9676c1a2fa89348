"""The centre of rotation, and angles that do not fit the views, on exact line integrals."""

import numpy as np
import pytest

from ctgrad import ConeBeam, FanBeam, InputError, ParallelBeam
from ctgrad.phantoms import Ellipse, Rectangle
from ctgrad.scans import find_angles, find_center, prepare
from tests.scans.samples import line_integrals

BINS, OVAL = 128, Ellipse((0, 3), (30, 42))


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
    ("kind", "true", "stated"),
    [
        ("parallel", 180, 180),
        ("parallel", 360, 360),
        ("fan", -360, -360),
        ("fan", 230, 230),
        ("parallel", 360, 180),
        ("parallel", 360 * 90 / 89, 360),
        ("fan", -360, 360),
        ("cone", 360, -360),
    ],
)
def test_a_wrong_arc_or_direction_is_mended(kind, true, stated):
    steps = np.arange(90) / 90
    found = find_angles(scan(make(kind, true * steps, 68.2)), make(kind, stated * steps))
    assert np.degrees(found) == pytest.approx(true * steps, abs=0.01 * abs(true))


@pytest.mark.parametrize(("kind", "arc"), [("parallel", "half turn"), ("fan", "full turn")])
def test_a_cylinder_on_the_axis_keeps_its_angles(kind, arc):
    beam = make(kind, ARCS[arc])
    assert find_angles(Ellipse((0, 0), (40, 40)).chords(beam), beam) == pytest.approx(
        np.radians(ARCS[arc])
    )


def test_half_a_turn_that_is_called_a_full_one_gets_a_warning(tmp_path):
    np.save(tmp_path / "a.npy", scan(make("parallel", 2.0 * np.arange(90), 68.2)))
    for keys, text in (({}, "span 180°"), ({"fix_angles": False}, "does not lead back")):
        findings = prepare(tmp_path / "a.npy", "parallel", arc_deg=360, **keys).findings
        assert any(each.doubtful and text in each.evidence for each in findings)


@pytest.mark.parametrize(
    ("shape", "arc"), [(OVAL, 180), (OVAL, 360), (Rectangle((0, 0), (30, 30)), 180)]
)
def test_a_symmetric_object_does_not_hide_its_arc(shape, arc):
    y = shape.chords(make("parallel", np.arange(120) * arc / 120, 66.0))
    found = find_angles(y, make("parallel", 1.5 * np.arange(120)))
    assert np.degrees(found[1]) == pytest.approx(arc / 120, rel=0.002)
