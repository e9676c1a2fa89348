"""Counts that cannot be right, and the detector's gaps."""

import numpy as np
import pytest

from ctgrad import InputError, scans
from tests.scans.lab import Lab


@pytest.fixture
def prepare(tmp_path):
    def run(counts, flats, scene, more=(), **keys):
        arrays = {"counts": counts, "flat": flats, "theta_deg": scene.degrees, **dict(more)}
        np.savez(tmp_path / "scan.npz", **arrays)
        keys = {"key": "counts", "center": (scene.bins - 1) / 2, "truncated": False} | keys
        scan = scans.prepare(tmp_path / "scan.npz", "parallel", **keys)
        return scan.read(range(scan.planes)).numpy(), scan.findings

    return run


def doubts(findings):
    return " ".join(each.evidence for each in findings if each.doubtful)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize(("photons", "top"), [(1e5, 65535), (4200, 4095), (6.1e4, 60000)])
def test_saturation_gets_a_warning(prepare, photons, top):
    scene = Lab("parallel", 0, photons=photons)
    counts, flats = scene.counts(), scene.flats()
    assert "saturated" in doubts(prepare(counts.clip(0, top), flats.clip(0, top), scene)[1])
    assert not doubts(prepare(counts, flats, scene)[1])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("photons", "stored"),
    [
        (5e4, lambda counts: counts.astype("i2")),
        (7.2e4, lambda counts: counts.astype("u2")),
        (5e4, lambda counts: (counts - 32768).astype("i2")),
    ],
    ids=["past int16", "past uint16", "shifted"],
)
def test_integers_are_unwrapped(prepare, seed, photons, stored):
    scene = Lab("parallel", seed, photons=photons)
    counts, flats = scene.counts().astype(int), scene.flats().astype(int)
    found = prepare(stored(counts), stored(flats), scene)[0]
    assert np.array_equal(found, prepare(counts, flats, scene)[0])


def test_counts_that_a_dark_field_took_below_zero_are_dark(prepare):
    scene = Lab("parallel", 0, photons=2e4)
    counts = (
        scene.counts(16 * (y := scene.integrals()) / y.max())
        + scene.random.normal(0, 3, scene.beam().shape)[:, None]
    )
    counts, flats = counts.astype(int), scene.flats().astype(int)
    assert (counts < 0).mean() > 0.01
    found = prepare(counts.astype("u2"), flats.astype("u2"), scene)[0]
    assert np.array_equal(found, prepare(counts, flats, scene)[0])


@pytest.mark.parametrize("seed", range(3))
def test_air_brighter_than_the_flats_in_only_some_views(prepare, seed):
    scene = Lab("parallel", seed, photons=5e4)
    radii = 0.8 * scene.bins, 0.4 * scene.bins
    scene.parts[0] = scene.parts[0][0], type(scene.parts[0][1])((0, 0), radii)
    y = scene.integrals()
    assert 0.1 < (y[:, 0, 0] == 0).mean() < 0.4
    found = prepare(scene.counts(y, 1.4), scene.flats(), scene)[0]
    assert np.abs((found - y).mean((1, 2))).max() < 0.02


@pytest.mark.parametrize("value", [65535, 0, -1, None])
@pytest.mark.parametrize("where", [np.s_[..., 30:35], np.s_[:, 9:12]], ids=["columns", "rows"])
def test_a_gap_between_modules_is_bridged(prepare, value, where):
    scene = Lab("parallel", 1, rows=24, photons=3e4)
    y, flats, darks = scene.integrals(), scene.flats(), scene.flats(gain=0)
    counts = scene.counts(y)
    for each in (counts, flats, darks):
        each[where] = 0
        each += scene.random.poisson(100, each.shape)
        each[where] = each[where] if value is None else value
    found, findings = prepare(counts, flats, scene, {"dark": darks})
    assert (rms((found - y)[where]) < 0.06, doubts(findings)) == (True, "")


def test_the_users_mask_is_filled_in_alike_in_any_slab(prepare, tmp_path):
    scene = Lab("parallel", 1, rows=24, photons=3e4)
    y, mask = scene.integrals(), np.zeros((24, scene.bins), "u1")
    mask[5, 10:50] = mask[8:20, 40:42] = mask[14:17, 30:60] = 1
    np.save(tmp_path / "mask.npy", mask)
    keys = {"bad_pixels": tmp_path / "mask.npy", "stripes": False}
    counts, flats = scene.counts(y) * np.where(mask, 0.7, 1), scene.flats()
    found = prepare(counts, flats, scene, **keys)[0]
    assert rms((found - y)[:, mask > 0]) < 0.05
    assert np.allclose(
        prepare(counts, flats, scene, rows=15, **keys)[0], found[:, 15:16], atol=1e-6
    )
    np.save(tmp_path / "mask.npy", 1 - mask)
    with pytest.raises(InputError, match="92% as bad: is it inverted"):
        prepare(counts, flats, scene, **keys)


def test_a_blank_scan_with_a_value_for_each_ray(prepare):
    scene = Lab("parallel", 2, photons=1e5)
    y = scene.integrals()
    gains = scene.random.uniform(0.5, 1.5, y.shape)
    assert rms(prepare(scene.counts(y, gains), scene.counts(0 * y, gains), scene)[0] - y) < 0.01


def test_a_swinging_current_is_no_transposed_scan(tmp_path):
    scene = Lab("parallel", 0, rows=16, arc=360)
    current = 1 + 0.6 * np.cos(2 * np.radians(scene.degrees))[:, None, None]
    np.save(tmp_path / "a.npy", scene.counts(scene.integrals() / 4, current))
    assert scans.open_scan(tmp_path / "a.npy").shape == (scene.views, 16, scene.bins)
