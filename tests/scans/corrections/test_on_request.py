"""Scatter and phase fringes, made by other code than that which removes them."""

import numpy as np
import pytest
import torch
from scipy import ndimage, signal

from ctgrad import ConeBeam, InputError
from ctgrad.physics import Scatter, paganin
from ctgrad.scans import prepare
from tests.marks import slow
from tests.scans.test_scanners import scanned

CONE = {"kind": "cone", "bin_size": 4.0, "source_to_axis": 700, "source_to_detector": 1100}
OPTICS = {"distance": 100.0, "energy": 20.0, "delta_beta": 300.0}


def scattered(tmp_path, radius=110):
    """With a kernel whose tails are longer than a Gaussian's."""
    y = scanned(ConeBeam(24, 40, 160, 4.0, 700, 1100), [(0.02, (9, 0, 0), (radius, radius, 900))])
    kernel = (1 + (np.mgrid[-39:40, -60:61] ** 2).sum(0) / 30**2) ** -3.0
    field = 0.12 * signal.fftconvolve(np.exp(-y) * y, kernel[None] / kernel.sum(), "same")
    np.save(tmp_path / "scan.npy", -np.log(np.exp(-y) + field).astype("f4"))
    return y, np.median((field * np.exp(y))[y > 0.1 * np.median(y[y > 0])])


@pytest.mark.parametrize("fit", [True, False])
def test_scatter_is_taken_out(fit, tmp_path):
    y, ratio = scattered(tmp_path)
    before, after = (
        prepare(
            tmp_path / "scan.npy",
            CONE,
            scatter=each,
            truncated=False,
            values="line_integrals",
            exposure=False,
        )
        for each in (False, "auto" if fit else float(ratio))
    )
    errors = [np.abs(each.sinogram.numpy() - y)[y > 0].mean() for each in (before, after)]
    assert errors[1] < errors[0] / 4
    assert torch.equal(after.read(range(7, 9), slice(3, 5)), after.sinogram[3:5, 7:9])


@pytest.mark.parametrize("fit", [True, False])
@pytest.mark.parametrize(("ratio", "width"), [(0.1, 14), (0.3, 7), slow(0.3, 14)])
def test_a_glow_that_outshines_the_rim_is_not_taken_for_exposure(ratio, width, fit, tmp_path):
    y = scanned(ConeBeam(24, 48, 56, 4.0, 700, 1100), [(0.008, (3, -2, 0), (45, 45, 45))])
    field = ndimage.gaussian_filter(np.exp(-y) * y, (0, width, width), mode="constant")
    field *= ratio / np.median((field * np.exp(y))[y > 0.05])
    counts = np.random.default_rng(0).poisson(1e5 * (np.exp(-y) + field)).astype("f4")
    np.savez(tmp_path / "scan.npz", counts=counts, flat=np.full((1, 48, 56), 1e5, "f4"))
    scan = prepare(tmp_path / "scan.npz", CONE, scatter="auto" if fit else ratio)
    assert np.abs(scan.sinogram.numpy() - y).mean() < 0.02 * y[y > 0].mean()


def test_scatter_that_the_scan_does_not_show_is_left_with_a_warning(tmp_path):
    scattered(tmp_path, radius=260)
    scan = prepare(tmp_path / "scan.npy", CONE, scatter="auto", values="line_integrals")
    assert any("warning: the air beside" in str(each) for each in scan.findings)


def test_scatter_and_phase_retrieval_are_differentiable():
    y = torch.rand(2, 5, 7, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) + 0.1
    scatter = Scatter(0.2, 2.0).double().requires_grad_()
    assert torch.autograd.gradcheck(scatter.remove, y.requires_grad_())
    assert torch.autograd.gradcheck(lambda y: paganin(y, 0.002, **OPTICS), y)
    scatter.remove(y).sum().backward()
    assert scatter.strength.grad > 0 and scatter.width.grad != 0


def test_paganin_undoes_fresnel_propagation(tmp_path):
    pixel, wavelength = 1e-3, 1.23984e-6 / OPTICS["energy"]
    z, x = np.mgrid[-128:128, -128:128] * pixel
    y = 0.02 * np.exp(-((np.hypot(x, z) / 0.04) ** 4))
    wave = np.exp(-y / 2 * (1 + 1j * OPTICS["delta_beta"]))
    squared = np.add.outer(*[np.fft.fftfreq(256, pixel) ** 2] * 2)
    wave = np.fft.ifft2(
        np.fft.fft2(wave) * np.exp(-1j * np.pi * wavelength * OPTICS["distance"] * squared)
    )
    fringed = -np.log(np.abs(wave) ** 2).astype("f4")
    assert np.abs(fringed - y).max() > y.max() / 4
    assert (
        np.abs(paganin(torch.from_numpy(fringed), pixel, **OPTICS).numpy() - y).max()
        < y.max() / 100
    )
    np.save(tmp_path / "scan.npy", fringed[None].repeat(4, 0))
    keys = {
        "bin_size": pixel,
        "values": "line_integrals",
        "layout": "views_rows_bins",
        "exposure": False,
    }
    scan = prepare(tmp_path / "scan.npy", "parallel", rows=100, center=127.5, **keys, **OPTICS)
    assert np.abs(scan.sinogram.numpy() - y[100]).max() < y.max() / 100
    with pytest.raises(InputError, match=r"needs data\.distance"):
        prepare(tmp_path / "scan.npy", "parallel", delta_beta=100, **keys)
