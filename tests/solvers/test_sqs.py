"""SQS against SciPy, as a layer with energy bins, and on low-dose scans."""

import pytest
import torch
from scipy import optimize
from torch import nn

import ctgrad
from ctgrad import (
    AITV,
    PDHG,
    SQS,
    TV,
    ConeBeam,
    Grid,
    InputError,
    LowRank,
    NonLocal,
    ParallelBeam,
    PerIteration,
    Projector,
    SmoothTV,
)
from ctgrad.phantoms import simulate, simulate_bins, spectral
from ctgrad.physics import PoissonNoise, Spectrum
from ctgrad.scans import read_image
from tests import convex
from tests.scenes import distance, noise


def projector(size, views, unit=1.0):
    step = unit * 38.4 / size
    return Projector(ParallelBeam(views, size + 4, step), Grid((size, size), step))


def scan(size, views, edges=(20, 33, 50, 80)):
    A, bins = projector(size, views), Spectrum.tube(80, 2.0).split(edges)
    y, truth = simulate(spectral(), A.beam, A.grid, bins, PoissonNoise(1e4))[:2]
    return y, A, truth


@pytest.fixture(scope="module")
def small():
    y, A, _ = scan(12, 14)
    return y.double(), A


def everything():
    return TV() + LowRank(size=4) + NonLocal(joint=True, reach=1)


@pytest.mark.parametrize("prior", [TV(), LowRank(), NonLocal(), everything()])
def test_the_cost_of_the_plain_method_never_rises(small, prior):
    cost = SQS(prior, 25, 0, subsets=1, momentum=False).solve(*small).history["objective"]
    assert (cost.diff(dim=0) <= 0).all()
    assert (cost[-1] < 0.98 * cost[0]).all()


def test_it_reaches_scipys_minimum_and_the_options_get_there_sooner(small):
    y, A = small[0][0], small[1]
    weights, prior = (-y / 2).exp(), SmoothTV(0.3, smoothing=0.01)

    def cost(flat):
        x = torch.tensor(flat).view(12, 12).requires_grad_()
        down, right = x.diff(dim=0, append=x[-1:]), x.diff(dim=1, append=x[:, -1:])
        value = (weights * (A(x) - y)).square().sum() / 2
        value = value + 0.3 * (down**2 + right**2 + 1e-4).sqrt().sum()
        return value.item(), torch.autograd.grad(value, x)[0].flatten().numpy()

    limits = {"bounds": [(0, None)] * 144, "options": {"ftol": 1e-15, "gtol": 1e-10}}
    best = optimize.minimize(cost, [0.0] * 144, jac=True, **limits)
    assert distance(SQS(prior, 200, 1e-7)(y, A, weights).flatten(), torch.tensor(best.x)) < 1e-4
    plain, moving, ordered = (
        cost(SQS(prior, 8, 0, subsets=n, momentum=m)(y, A, weights, 0 * A.T(y)).flatten().numpy())[
            0
        ]
        for n, m in ((1, False), (1, True), (3, False))
    )
    assert max(moving, ordered) - best.fun < 0.7 * (plain - best.fun)


def test_gradcheck_with_every_prior_and_subsets(small):
    y, A = small

    def run(y, guide, strength, p, bandwidth):
        prior = (
            TV(strength=strength)
            + LowRank(p=p, size=4)
            + NonLocal(guide=guide, bandwidth=bandwidth, reach=1)
        )
        return SQS(prior, 2, 0, subsets=2)(y, A)

    inputs = [y, noise(12, 12), *torch.tensor([0.9, 0.5, 1.4]).double()]
    inputs = [each.clone().requires_grad_() for each in inputs]
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True, eps=1e-7, atol=1e-7)


def test_the_three_ways_to_differentiate_agree(small):
    y, A = small
    strength, gradients = nn.Parameter(torch.tensor(2.0).double()), []
    for mode in ("unroll", "checkpoint", "implicit"):
        prior = LowRank(strength=strength, p=1.0, size=6, threshold=5.0)
        image = SQS(prior, 300, 1e-5, mode, lower=None)(y, A)
        gradients.append(torch.autograd.grad(image.square().sum(), strength)[0].item())
    assert gradients[1:] == pytest.approx(gradients[:1] * 2, rel=0.02)


def test_joined_bins_in_a_batch_in_other_units_and_on_zero_data(small):
    y, A = small
    solver = SQS(everything(), 4, 0)
    batch = torch.stack([y, 1000 * y, 0 * y]).requires_grad_()
    images, alone = solver(batch, A), solver(y, A)
    assert max(distance(images[0], alone), distance(images[1] / 1000, alone)) < 1e-6
    assert not images[2].any()
    assert torch.autograd.grad(images.sum(), batch)[0].isfinite().all()
    assert distance(solver(y, projector(12, 14, unit=0.1)) / 10, alone) < 1e-6
    with torch.autocast("cpu", torch.bfloat16):
        assert distance(solver(y.float(), A), alone) < 1e-4


def test_a_parameter_may_differ_by_item_bin_or_iteration(small):
    y, A = small

    def run(tv, rank):
        return SQS(TV(strength=tv) + LowRank(strength=rank), 3, 0)(y, A)

    by_item = SQS(TV() + LowRank(strength=torch.tensor([1.0, 3.0])), 3, 0)(y, A)
    torch.testing.assert_close(by_item, torch.stack([run(1.0, 1.0), run(1.0, 3.0)]))
    torch.testing.assert_close(run(1.0, PerIteration([3.0])), by_item[1])
    by_bin = run(torch.tensor([1.0, 5.0, 1.0])[:, None, None], 0.0)
    torch.testing.assert_close(by_bin[:2], torch.stack([run(1.0, 0.0)[0], run(5.0, 0.0)[1]]))


def test_volumes_run_on_meta_tensors():
    A = Projector(ConeBeam(12, 9, 15, 1.7, 40, 70), Grid((8, 8, 8)))
    y = torch.empty(2, 3, *A.sinogram_shape, device="meta", requires_grad=True)
    image = SQS(everything(), 1, 0, subsets=2)(y, A)
    assert image.shape == (2, 3, 8, 8, 8)
    assert torch.autograd.grad(image.sum(), y)[0].is_meta


def test_the_guide_keeps_the_edges_that_it_shares():
    y, A, truth = scan(48, 60, edges=(20, 33))
    guides = 1000 * truth[0], truth[0].roll(5, 0), None
    right, wrong, own = (distance(SQS(NonLocal(guide=g), 20)(y, A), truth) for g in guides)
    assert max(right, own) < 0.8 * min(wrong, distance(ctgrad.fbp(y, A), truth))


@pytest.mark.slow
def test_low_rank_beats_tuned_tv_on_the_measured_mouse(samples):
    images, A = torch.from_numpy(read_image(samples / "photon-counting").values), projector(96, 90)
    y, truth = simulate_bins(3.6 * images, 38.4 / 690, A.beam, A.grid, PoissonNoise(1e4))

    def decibels(x):
        return -10 * (x - truth).square().mean((-2, -1)).log10()

    tv = torch.stack([SQS(TV(strength=k), 30)(y, A) for k in (0.2, 0.35, 0.6)])
    assert (decibels(SQS(TV() + LowRank(), 30)(y, A)) - decibels(tv).amax(0)).mean() > 1


def test_mistakes_are_named(small):
    y, A = small
    for run, message in (
        (lambda: SQS(AITV()), "cannot use AITV.*TV, SmoothTV, LowRank, NonLocal"),
        (lambda: LowRank() + AITV(), "cannot use AITV"),
        (lambda: PDHG(LowRank()), "for SQS"),
        (lambda: SQS(LowRank())(y[0], A), "energy bins"),
        (lambda: SQS(subsets=15)(y, A), "14 views"),
        (lambda: SQS(NonLocal(guide=torch.ones(5, 5)))(y, A), "guide has shape"),
        (lambda: SQS(LowRank(weight=torch.ones(3, 1, 1)))(y, A), "one value"),
        (lambda: LowRank(size=3, stride=4), "stride"),
        (lambda: SQS([]), "at least one"),
    ):
        with pytest.raises(InputError, match=message):
            run()


def test_sqs_and_pdhg_agree_on_the_same_cost():
    y, A, weights = convex.Y, convex.A, convex.WEIGHTS
    smooth = SQS(SmoothTV(0.3, smoothing=1e-3), 600, 0, subsets=1)(y, A, weights)
    assert distance(smooth, PDHG(TV(0.3), 300, 0)(y, A, weights)) < 0.01
