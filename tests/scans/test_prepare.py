"""`prepare` is all that `data=file` does."""

import numpy as np
import pytest
import torch
import yaml

from ctgrad import PDHG, InputError, VectorBeam, fbp, scans
from ctgrad.app.settings import CONFIGS
from ctgrad.phantoms import Ellipse
from ctgrad.scans import preparation
from ctgrad.scans.corrections import CORRECTIONS
from ctgrad.scans.corrections.base import Correction
from tests.app.folders import image
from tests.scans import lab


@pytest.fixture
def faulty(tmp_path):
    """Too wide, with rings and an axis off the middle."""
    scene = lab.Lab("parallel", 3, scale=2.1, arc=360)
    y = scene.integrals(scene.beam(center=scene.bins / 2 + 4))
    counts = scene.counts(y, scene.random.normal(1, 0.02, scene.bins))
    np.savez(tmp_path / "scan.npz", counts=counts, flat=scene.flats())
    return tmp_path / "scan.npz"


@pytest.mark.parametrize("iterative", [False, True])
def test_it_gives_the_image_and_the_lines_of_the_command(app, faulty, capsys, iterative):
    algo = ["algo=pdhg", "algo.iterations=5"] if iterative else ["algo=fbp"]
    run = app(*algo, "data=file", f"data.path={faulty}", "geometry=parallel", "data.binning=2")
    scan = scans.prepare(faulty, "parallel", binning=2, iterative=iterative)
    ours = (PDHG(iterations=5) if iterative else fbp)(scan.sinogram, scan.projector)
    np.testing.assert_allclose(scan.crop(ours), image(run), atol=1e-6)
    keys = {"data.stripes", "data.fix_angles", "geometry.center", "data.truncated"}
    assert keys <= {each.key for each in scan.findings}
    assert {*map(str, scan.findings)} <= {*capsys.readouterr().out.splitlines()}
    again = app(f"--config-path={run}", "--config-name=config", into="again")
    np.testing.assert_allclose(image(again), image(run), atol=1e-6)


def test_its_defaults_are_those_of_the_config():
    config = yaml.safe_load((CONFIGS / "data/file.yaml").read_text())
    assert {k: v for k, v in preparation.data_keys().items() if config.get(k, v) != v} == {}


def test_a_mistyped_key_is_named(faulty):
    with pytest.raises(InputError, match="Is it stripes"):
        scans.prepare(faulty, "parallel", stripe=False)


class Halved(Correction):
    key = "data.halve"

    def detect(self):
        return self.found(True, "halved") if self.sample.y.max() > 0.1 else None

    def apply(self, finding, block):
        return block.y / 2


def test_a_new_correction_is_one_class_and_one_line(app, faulty, monkeypatch, capsys):
    keys = "algo=fbp", "data=file", f"data.path={faulty}", "geometry=parallel"
    before = image(app(*keys, into="before"))
    monkeypatch.setattr(preparation, "CORRECTIONS", [*CORRECTIONS, Halved])
    run = app(*keys)
    np.testing.assert_allclose(2 * image(run), before, atol=1e-5)
    assert "halved (data.halve)" in capsys.readouterr().out
    assert yaml.safe_load((run / "config.yaml").read_text())["data"]["halve"] is True
    assert np.array_equal(image(app(*keys, "+data.halve=false", into="off")), before)


@pytest.mark.parametrize(("kind", "share"), [("parallel", 0.01), ("fan", 0.99), ("fan", 0.03)])
def test_an_axis_near_the_end_of_the_detector(kind, share, tmp_path):
    scene = lab.Lab(kind, 0, arc=360, scale=2.2)
    center = share * (scene.bins - 1)
    source = scene.open(tmp_path, scene.counts(scene.integrals(scene.beam(center=center))))
    assert source.config["geometry"]["center"] == pytest.approx(center, abs=0.25)


def test_the_end_of_the_search_is_no_axis():
    scene = lab.Lab("parallel", 0, arc=180, scale=2.2)
    y = scene.integrals(scene.beam(center=0.04 * scene.bins))[:, 0]
    with pytest.raises(InputError, match="finds no axis"):
        scans.find_center(y, scene.beam())


def test_the_focal_plane_of_a_laminography_is_no_stripe(tmp_path):
    angles = np.arange(60) * np.pi / 30
    rays = np.stack([-np.sin(angles), np.cos(angles), np.ones(60)], -1) * 140
    vectors = np.stack(np.broadcast_arrays(-rays, rays, [2.0, 0, 0], [0, -2.0, 0]), 1)
    parts = Ellipse((0, 0, 0), (18, 18, 6)), *(Ellipse((x, 4, 0), (2, 2, 2)) for x in (-11, 6))
    beam = VectorBeam(vectors.reshape(60, 12), 48, 48)
    y = sum(value * each.chords(beam) for value, each in zip((0.01, 0.1, 0.1), parts, strict=True))
    np.save(tmp_path / "a.npy", y.float())
    np.savetxt(tmp_path / "vectors.txt", vectors.reshape(60, 12))
    scan = scans.prepare(tmp_path / "a.npy", "vectors", vectors_file=tmp_path / "vectors.txt")
    assert torch.equal(scan.sinogram, y.float())


def test_a_measured_pin_is_not_notched(samples):
    kept, filtered = (
        scans.prepare(samples / "diamond-pin", "parallel", rows="60:110", stripes=each).sinogram
        for each in (False, "isolated")
    )
    assert kept.max() > 2
    assert torch.equal(kept, filtered)


def test_an_object_with_air_on_both_sides_is_not_truncated(samples):
    path = samples / "xradia/xradia_slice0700.2Dsinodata"
    assert scans.prepare(path, "parallel", shape=(225, 1024)).beam.bins == 1024
