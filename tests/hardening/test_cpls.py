"""Blind beam-hardening correction: its parts against SciPy and autograd, and whole scans."""

import numpy as np
import pytest
import torch
from scipy import io, ndimage, optimize

from ctgrad import CPLS, FanBeam, Grid, InputError, ParallelBeam, PerIteration, Projector, fbp
from ctgrad.hardening.active_set import active_set_step
from ctgrad.hardening.curve import Curve
from ctgrad.operators.mass_attenuation import geometric_table
from ctgrad.operators.wavelet import WaveletTransform
from ctgrad.phantoms import Ellipse, Part, Phantom, casting, simulate
from ctgrad.physics import PoissonNoise, Spectrum
from ctgrad.solvers.tuning.noise_model import noise_weights
from ctgrad.solvers.tuning.statistics import level
from tests.marks import slow
from tests.scenes import distance, noise

CURVE = Curve(geometric_table(17, 1e3, noise(1))[None], torch.full((1, 1), 0.8).double())
LAYERS = Phantom(
    [
        Part(Ellipse((0, 0), (18, 15)), "iron", 0.8),
        Part(Ellipse((0, 0), (15, 12)), "iron", 0.35),
        Part(Ellipse((5, 3), (5, 3), 0.4), "iron"),
    ]
)


def scan(phantom, size=64, spectrum=None, photons=1e7):
    beam, grid = ParallelBeam(size, size, 40 / size), Grid((size, size), 40 / size)
    source = spectrum or Spectrum.tube(160, 2.0), PoissonNoise(photons)
    y, truth = simulate(phantom, beam, grid, *source, precorrect=False)[:2]
    return y, Projector(beam, grid), truth


def rse(image, truth):
    return 1 - torch.cosine_similarity(image.double().flatten(), truth.flatten(), 0).item() ** 2


def constrained_minimum(cost, start):
    limit = optimize.LinearConstraint(np.ones(len(start)), ub=1)
    bounds, options = [(0, 1)] * len(start), {"ftol": 1e-15, "maxiter": 1000}
    return optimize.minimize(
        cost, start, jac=True, method="SLSQP", bounds=bounds, constraints=limit, options=options
    )


def test_the_active_set_step_solves_quadratic_programs_as_scipy_does():
    root, start = noise(8, 12, 7), noise(8, 7, seed=1).clamp_min(0) / 8
    hessian, gradient = root.mT @ root, 3 * noise(8, 7, seed=2)
    found = active_set_step(start, gradient, hessian, pivots=30)
    for x0, g, H, x in zip(*(t.numpy() for t in (start, gradient, hessian, found)), strict=True):

        def cost(z, x0=x0, g=g, H=H):
            return (g + H @ (z - x0) / 2) @ (z - x0), g + H @ (z - x0)

        np.testing.assert_allclose(x, constrained_minimum(cost, x0).x, atol=1e-5)
    assert {True, False} == set((found.sum(1) > 1 - 1e-9).tolist())  # both kinds were tried
    assert (found == 0).any()


@pytest.mark.parametrize("offset", [slow(-0.1), 0.3], ids=["all the intensity", "less"])
def test_the_spectrum_step_run_to_its_end_agrees_with_scipy(offset):
    lengths = torch.linspace(0, 3, 200).double()[None]
    measured = offset + (1 + 2 * lengths).log() + 0.02 * noise(1, 200)

    def cost(shares):
        shares = torch.tensor(shares, requires_grad=True)
        model = -0.8 * ((-lengths.T * CURVE.table / 0.8).exp() @ shares).log()
        value = (model - measured).square().sum() / 2
        return value.item(), torch.autograd.grad(value, shares)[0].numpy()

    found = CURVE.fit(lengths, measured, torch.eye(17).double()[8:9], 40)[0].numpy()
    best = constrained_minimum(cost, np.full(17, 0.05))
    assert cost(found)[0] == pytest.approx(best.fun, rel=1e-5)
    assert found.min() >= 0
    assert found.sum() == pytest.approx(best.x.sum(), abs=1e-3)
    assert found.sum() <= 1 + 1e-12


def test_the_curves_derivatives_are_autograds():
    lengths, shares = noise(1, 30).abs().requires_grad_(), noise(1, 17).softmax(1)
    value = CURVE(lengths, shares)
    (rise,) = torch.autograd.grad(value.sum(), lengths, create_graph=True)
    expected = value, rise, torch.autograd.grad(rise.sum(), lengths)[0]
    torch.testing.assert_close(CURVE.derivatives(lengths, shares), expected)
    slopes = torch.autograd.functional.jacobian(lambda s: CURVE(lengths, s), shares)[0, :, 0]
    weights, more = noise(1, 30, seed=1), noise(1, 2, 30, seed=2)
    rows = torch.cat([slopes.T, more[0]]) * weights
    torch.testing.assert_close(CURVE.gram(lengths, shares, weights, more)[0], rows @ rows.T)


@pytest.mark.parametrize("options", [{}, {"strength": 0.0}, {"flatness": 0.0, "smoothing": 1e-6}])
def test_the_cost_never_rises(options):
    y, A, _ = scan(casting(), 32)
    cost = CPLS(30, 0, **options).solve(y.double(), A).history["objective"]
    assert (cost.diff() <= 1e-12 * cost[0]).all()
    assert cost[-1] < 0.95 * cost[0]


def test_it_reaches_a_stationary_point_of_the_papers_cost():
    y, A, _ = scan(casting(), 16)
    y, wavelet = y.double(), WaveletTransform("haar", 4)
    values = {"weight": 0.3, "smoothing": 0.02, "nonnegativity": 50.0}
    report = CPLS(150, 0, flatness=0.0, unit=1.0, **values).solve(y, A, torch.ones_like(y))

    def cost(x):
        passed = (-A(x)[..., None] * report.details["mass_attenuation"]).exp()
        misfit = (-(passed @ report.details["spectrum"]).log() - y).square().sum() / 2
        sparsity = (wavelet.details(x) * (wavelet(x).square() + 0.02**2).sqrt()).sum()
        return misfit + 25 * x.clamp_max(0).square().sum() + 0.3 * sparsity

    slope = torch.func.grad(cost)
    assert slope(report.image).norm() < 1e-4 * slope(fbp(y, A)).norm()
    assert 0.99 < cost(report.image) / report.history["objective"][-1] <= 1  # less the scale's ray


def test_the_ranking_on_the_casting_and_the_scale():
    y, A, truth = scan(casting(), 128, photons=1e9)
    report = CPLS(30).solve(y, A)
    cpls, mac, plain = (
        rse(x, truth) for x in (report.image, CPLS(20, strength=0.0)(y, A), fbp(y, A))
    )
    assert cpls < mac < plain
    assert cpls < plain / 10
    typical = (y / level(y, A) - 1).abs() < 0.02
    assert A(report.image)[typical].mean() / y[typical].mean() == pytest.approx(1, abs=0.02)
    curve = np.interp(A(report.image), report.details["line_integral"], report.details["measured"])
    assert distance(torch.tensor(curve), y) < 0.02


def test_several_densities_need_no_flatness():
    y, A, truth = scan(LAYERS)
    assert rse(CPLS(30, flatness=0.0)(y, A), truth) < rse(fbp(y, A), truth) / 3


def test_a_scan_without_hardening_keeps_its_values():
    y, A, truth = scan(LAYERS, spectrum=Spectrum.single(100.0))
    inside = torch.tensor(ndimage.minimum_filter(truth, 5) == ndimage.maximum_filter(truth, 5))
    assert distance(CPLS(20)(y, A)[inside], truth[inside]) < 0.04


def test_an_offset_in_air_goes_into_the_spectrum():
    y, A, _ = scan(casting())
    report = CPLS(10, unit=2.0).solve(y + 0.4, A)
    assert distance(report.image, CPLS(10, unit=2.0)(y, A)) < 0.05
    assert report.details["spectrum"].sum() == pytest.approx(np.exp(-0.2), abs=0.03)


def test_nothing_appears_outside_the_support():
    y, A, truth = scan(casting(), 32)
    support = torch.tensor(ndimage.binary_dilation(truth > 0))
    image = CPLS(10, support=support)(y, A)
    assert not image[~support].any()
    assert rse(image, truth) < rse(fbp(y, A), truth)


def test_noise_weights_tell_counted_photons_from_white_noise():
    A = Projector(ParallelBeam(90, 256))
    clean = 0.02 * Ellipse((5, 0), (100, 80)).chords(A.beam)
    counted = PoissonNoise(1e3)(clean, torch.Generator().manual_seed(0))
    white = clean + 0.03 * noise(90, 256)
    for y, rate in ((counted, 0.5), (1000 * counted, 0.5), (white, 0.0)):
        slope = np.polyfit(clean.flatten(), noise_weights(y, A).log().flatten(), 1)[0]
        assert slope == pytest.approx(-rate, abs=0.07)


def test_a_measured_disc_comes_out_flat(samples):
    stem = samples / "htc2022" / "htc2022_tb_full"
    y = io.loadmat(f"{stem}.mat", simplify_cells=True)["CtDataFull"]["sinogram"][:720:4]
    y = torch.tensor(y).float().unflatten(1, (-1, 4)).mean(2)
    A = Projector(FanBeam(180, 140, 0.8, 410.66, 553.74), Grid((128, 128), 4 * 0.14832))
    acrylic = io.loadmat(f"{stem}_recon_fbp_seg.mat")["reconFullFbpSeg"] > 0
    inside = ndimage.binary_erosion(acrylic, iterations=10)[2::4, 2::4]
    before, after = (x[inside].std() / x[inside].mean() for x in (fbp(y, A), CPLS()(y, A)))
    assert before > 0.05
    assert after < 0.025


def test_scatter_does_not_dome_the_measured_casting(samples):
    y = io.loadmat(samples / "casting" / "cast_pore_motor75.mat")["data"].T[::3, 3:-3]
    y = torch.tensor(y).float().unflatten(1, (-1, 4)).mean(2)
    A = Projector(FanBeam(-np.arange(120) * np.pi / 60, 172, 8.0, 3492, 6984), Grid((172, 172), 4))
    before = fbp(y - y[:, 0].mean(), A, "hann")
    inside = ndimage.binary_erosion(before > 0.0055, iterations=2)
    before, after = (x[inside].std() / x[inside].mean() for x in (before, CPLS(30)(y, A)))
    assert after < 0.8 * before


def test_mistakes_are_named():
    y, A, _ = scan(casting(), 16)
    for options, message in (
        ({"span": 1}, "span"),
        ({"mass_bins": 1}, "mass_bins"),
        ({"flatness": 2.0}, "from 0 to 1"),
        ({"flatness": torch.ones(16, 16)}, "not a map"),
        ({"unit": PerIteration([1.0, 2.0])}, "PerIteration"),
        ({"support": torch.ones(8, 8)}, r"\(16, 16\)"),
        ({"wavelet": "bior2.2"}, "orthogonal"),
    ):
        with pytest.raises(InputError, match=message):
            CPLS(**options)(y, A)
