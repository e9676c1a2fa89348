"""The default run on random lab scans. `benchmarks/lab_scans.py` runs many more of them."""

import numpy as np
import pytest
import torch

from ctgrad import ConeBeam, scans
from tests.marks import slow
from tests.scans import lab, lookalikes

# Each fault once, in 2D where it applies there, and the geometry's faults in a cone beam too.
FIRST = {fault: kind for fault, kind in reversed(lab.CASES) if "exposure" not in fault}
CASES = [*FIRST.items(), ("axis", "cone"), ("jitter", "fan"), ("short arc", "fan")]
LONG = [("jitter, wide", "parallel"), ("axis, wide", "parallel"), ("lean", "parallel")]
LIMITS = {"axis": 0.25, "axis, wide": 0.25, "lean": 0.1, "jitter, wide": 0.45}


@pytest.mark.parametrize(("fault", "kind"), [slow(*c) if c in LONG else c for c in CASES])
def test_a_fault_is_corrected_unaided(fault, kind, tmp_path):
    before, after, source, scene = lab.faulty(fault, kind, 0, tmp_path)
    assert after < min(1.5, 0.9 * before)
    assert lab.geometry_error(fault, source, scene) < LIMITS.get(fault, 0.3)


@pytest.mark.parametrize(
    ("kind", "seed"),
    [
        ("parallel", 1),
        ("fan", 2),
        ("fan", 4),
        ("cone", 7),
        ("cone", 1060),
        ("cone", 1068),
        ("parallel", 2027),
        ("parallel", 2088),
    ],
)
def test_a_clean_scan_is_left_alone(kind, seed, tmp_path):
    change, source = lab.clean(kind, seed, tmp_path)
    assert (change < 0.005, lab.warnings(source)) == (True, [])


# These seeds have thin pins that cross, a tube that wobbles, a wide plate, a tube wider than the
# detector, posts, and a round object that leaves hardly any air while the current swings.
@pytest.mark.parametrize(
    ("name", "seed"),
    [
        *(("pins", 77), ("tubes", 57), ("plate", 2), ("plate", 86), ("holder", 24)),
        *(("holder", 115), ("round", 82), ("round", 19), ("off centre", 4)),
    ],
)
def test_an_object_that_looks_like_a_fault_is_left_alone(name, seed, tmp_path):
    change, findings = lookalikes.corrected(name, seed, tmp_path)
    assert (change < 0.005, [str(each) for each in findings if each.doubtful]) == (True, [])


@pytest.mark.parametrize(
    ("fault", "key"), [("zingers", "zingers"), ("jitter", "align"), ("rings", "stripes")]
)
def test_a_correction_is_reported_and_can_be_turned_off(fault, key, tmp_path):
    scene = lab.Lab("parallel", 0)
    scan = lab.FAULTS[fault](scene, scene.integrals())
    notes = [" ".join(scene.open(tmp_path, **scan, **keys).notes) for keys in ({}, lab.OFF)]
    assert [f"data.{key}" in each for each in notes] == [True, False]


@pytest.mark.parametrize("kind", ["parallel", "fan"])
def test_an_object_wider_than_the_detector_has_no_bright_rim(kind, tmp_path):
    scene = lab.Lab(kind, 0, scale=1.9)
    at = torch.arange(scene.bins) - (scene.bins - 1) / 2
    rim = (torch.hypot(at, at[:, None]) / scene.bins - 0.46).abs() < 0.015
    levels = [
        scene.image(scene.open(tmp_path, scene.counts(), **keys))[0, rim].median().item()
        for keys in ({}, {"data.truncated": False})
    ]
    assert levels[0] == pytest.approx(scene.parts[0][0], rel=0.2)
    assert levels[1] > 1.3 * scene.parts[0][0]


def test_the_axis_of_a_helix():
    scene = lab.Lab("cone", 0)
    angles, far = np.arange(240) * np.pi / 60, 5.0 * scene.bins
    middle = (scene.bins - 1) / 2
    true, stated = (
        ConeBeam(angles, 24, scene.bins, 2.0, far / 2, far, center=center, pitch=10.0)
        for center in (middle + 3.4, middle)
    )
    y = torch.from_numpy(scene.integrals(true)).float()
    assert scans.find_center(y, stated) == pytest.approx(middle + 3.4, abs=0.25)


def test_views_of_another_exposure_are_levelled(tmp_path):
    scene = lab.Lab("fan", 0)
    y = scene.integrals()
    source = scene.open(tmp_path, **lab.FAULTS["exposure"](scene, y))
    error = source.load(range(1), torch.device("cpu"))[0].sinogram.numpy() - y[:, 0]
    assert np.abs(error.mean(1)).max() < 0.02


def test_the_rim_of_a_round_object_is_no_stripe(tmp_path):
    """Taken for one, it would move the axis by a bin."""
    assert lab.geometry_error("axis", *lab.faulty("axis", "parallel", 3000, tmp_path)[2:]) < 0.25


def test_a_full_turn_that_jitters_is_not_taken_for_half(tmp_path):
    assert lab.faulty("jitter", "fan", 4001, tmp_path)[1] < 1.5
