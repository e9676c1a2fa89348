"""`algo=auto`, `weights=photons` and `metric=cross_validation`."""

import csv

import numpy as np
import pytest
import torch
import yaml

import ctgrad
from tests.app.folders import SMALL, image, metrics, stack
from tests.marks import slow

A = ctgrad.Projector(ctgrad.ParallelBeam(60, 48, 7.5))


@pytest.fixture
def scan(tmp_path):
    noise = ctgrad.physics.PoissonNoise(1e3)
    found = ctgrad.phantoms.simulate(ctgrad.phantoms.thorax(None), A.beam, A.grid, noise=noise)
    np.save(tmp_path / "scan.npy", found.sinogram.numpy())
    off = [
        f"data.{name}=false" for name in ("zingers", "stripes", "exposure", "align", "truncated")
    ]
    keys = "geometry=parallel", "geometry.bin_size=7.5", "geometry.center=23.5", *off
    return found, ("data=file", f"data.path={tmp_path / 'scan.npy'}", *keys)


def test_auto_is_reconstruct_and_its_config_repeats_it(app, scan, capsys):
    run = app("algo=auto", *scan[1], figure=True)
    algo = yaml.safe_load((run / "config.yaml").read_text())["algo"]
    assert f"chose {algo['method']} at strength {algo['strength']:g}" in capsys.readouterr().out
    np.testing.assert_allclose(image(run), ctgrad.reconstruct(scan[0].sinogram, A), atol=1e-6)
    np.testing.assert_array_equal(image(app("--config-path", run, into="again")), image(run))
    assert "chose" not in capsys.readouterr().out


def test_auto_hands_metal_to_poly_mar(app):
    found, expected = (
        image(app(f"algo={n}", *SMALL, "data.metal=steel", into=n)) for n in ("auto", "poly_mar")
    )
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.slow
def test_auto_takes_a_stack_and_a_volume_in_slabs(app, tmp_path):
    assert image(app("algo=auto", *stack(tmp_path, 3))).shape == (3, 32, 32)
    cone = "data=torso", "data.metal=none", "grid.size=[96,24,24]", "grid.spacing=[2,12,12]"
    cone += "geometry.angles=24", "geometry.bins=32", "geometry.rows=96", "algo=auto"
    whole, parts = app(*cone, into="whole"), app(*cone, "memory_gb=0.09", into="parts")
    assert metrics(parts)["slabs"] > 1
    assert metrics(parts)["psnr"] == pytest.approx(metrics(whole)["psnr"], abs=0.5)


def test_the_key_gives_a_solver_photon_weights(app, scan):
    y = scan[0].sinogram
    expected = ctgrad.PDHG(iterations=9)(y, A, ctgrad.photon_weights(y, A))
    run = app("algo=pdhg", "algo.iterations=9", "weights=photons", *scan[1])
    np.testing.assert_allclose(image(run), expected, atol=1e-6)
    with pytest.raises(SystemExit, match="does not weight rays"):
        app("algo=fbp", "weights=photons", into="fbp")


@pytest.mark.parametrize("jobs", [(), slow(("-m",))], ids=["a batch", "jobs"])
def test_a_sweep_without_a_reference_is_ranked_by_left_out_views(app, scan, jobs):
    run = app(*jobs, "algo=pdhg", "regularizer.strength=0.01,0.4,20", *scan[1])
    with (run / "sweep.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    images = torch.tensor(np.stack([image(run / row["job"]) for row in rows]))
    assert rows[0]["regularizer.strength"] == "0.4"
    assert ctgrad.metrics.psnr(images, scan[0].reference).argmax() == 0
    expected = ctgrad.cross_validation(ctgrad.PDHG(ctgrad.TV(strength=0.4)), scan[0].sinogram, A)
    assert float(rows[0]["cross_validation"]) == pytest.approx(expected.item(), 1e-3)
