"""Beam hardening and energy bins from the command line."""

import numpy as np
import pytest
from PIL import Image

import ctgrad
from ctgrad.phantoms import simulate, spectral
from ctgrad.physics import Spectrum
from tests.app.folders import image, metrics

SMALL = ("grid.size=32", "geometry.angles=36", "geometry.bins=48", "algo.iterations=5")
BINS = ("data.edges=[20,33,50,80]", "data.basis=[water,iodine]")


def test_the_casting_with_its_figure_spectrum_and_support(app, tmp_path):
    np.save(tmp_path / "mask.npy", np.pad(np.full((28, 32), 255.0), ((4, 0), (0, 0))))
    extra = "algo.support=mask.npy", "output.arrays=true"
    run = app("data=casting", "algo=cpls", *SMALL, *extra, figure=True)
    assert metrics(run)["rse"] < metrics(run)["fbp"]["rse"] / 2
    assert metrics(run)["relative_error"] < metrics(run)["fbp"]["relative_error"]
    assert np.load(run / "details.npz")["spectrum"].shape == (17,)
    assert not image(run)[:4].any()
    assert Image.open(run / "figure.png").height > 1300  # two more rows than the images take


@pytest.mark.slow
def test_the_spectral_phantom_gives_bins_and_maps_and_repeats(app):
    run = app("data=spectral", "algo=sqs", *SMALL, figure=True)
    maps = np.load(run / "materials.npy")
    assert (image(run).shape, maps.shape, maps.min()) == ((8, 32, 32), (4, 32, 32), 0)
    assert maps[2, 6:8, 19:21].mean() == pytest.approx(20, abs=4)  # the first vial's iodine
    np.testing.assert_allclose(
        image(app("--config-path", run, into="again")), image(run), atol=1e-6
    )


def test_energy_bins_of_a_measured_scan(app, tmp_path):
    A = ctgrad.Projector(ctgrad.ParallelBeam(24, 32, 1.25))
    y = simulate(spectral(), A.beam, A.grid, Spectrum.tube(80, 2.0).split([20, 33, 50, 80]))[0]
    np.save(tmp_path / "bins.npy", y.numpy())
    file = "data=file", "data.path=bins.npy", "data.layout=rows_views_bins", "data.air=none"
    keys = *file, "geometry=parallel", "geometry.bin_size=1.25", "algo=sqs", "algo.iterations=5"
    run = app(*keys, *BINS, "data.rows_are=energies")
    expected = ctgrad.SQS(ctgrad.TV() + ctgrad.LowRank(), 5)(y, A)
    np.testing.assert_allclose(image(run), expected, atol=1e-5)
    assert np.load(run / "materials.npy").shape == (2, 32, 32)
    apart = ctgrad.SQS(ctgrad.TV() + ctgrad.LowRank(), 5)(y[:, None], A)[:, 0]
    np.testing.assert_allclose(image(app(*keys, into="slices")), apart, atol=1e-5)
    with pytest.raises(SystemExit, match="rows_are=energies"):
        app(*keys, *BINS, into="bad")


def test_images_as_energy_bins_and_an_image_scanned_in_bins(app, tmp_path):
    disc = np.hypot(*np.mgrid[-16:16, -16:16]) < 12
    np.save(tmp_path / "bins.npy", disc * np.array([0.03, 0.02, 0.01])[:, None, None])
    np.save(tmp_path / "slice.npy", disc * 1000.0 - 1000)
    keys = "data=image", "algo=sqs", *SMALL
    run = app(*keys, "data.path=bins.npy", "data.slices_are=energies", "regularizer=tv_non_local")
    assert image(run)[:, 12:20, 12:20].mean((1, 2)) == pytest.approx([0.03, 0.02, 0.01], rel=0.05)
    run = app(*keys, "data.path=slice.npy", "data.spacing=2", *BINS, into="split")
    assert np.load(run / "materials.npy")[0, 12:20, 12:20].mean() == pytest.approx(1000, rel=0.06)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["regularizer=aitv"], "cannot use AITV"),
        (["algo=pdhg", "regularizer=low_rank"], "for SQS"),
        (["data.edges=[20,80]"], "separate from 1 to 1"),
        (["data.edges=null"], "needs the energy bins' edges"),
        (["data.basis=[watter]"], "Did you mean"),
        (["data.energy=60"], "data.energy=null"),
    ],
)
def test_mistakes_are_named(app, keys, message):
    with pytest.raises(SystemExit, match=message):
        app("data=spectral", *([] if "algo" in keys[0] else ["algo=sqs"]), *SMALL, *keys)
