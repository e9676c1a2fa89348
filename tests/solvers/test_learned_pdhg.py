"""The shipped network, on phantoms of other kinds than it was trained on."""

import numpy as np
import pytest
import torch

import ctgrad
from ctgrad import PDHG, TV, FanBeam, Grid, LearnedPDHG, ParallelBeam, Projector, metrics, phantoms
from ctgrad.physics import PoissonNoise
from tests.marks import slow
from tests.scenes import noise
from tests.solvers.small import PROBE, A, Y, slope

STRENGTHS = torch.tensor([0.15, 0.25, 0.4, 0.7])


def tuned_tv(y, B, truth):
    images = PDHG(TV(strength=STRENGTHS))(y, B, ctgrad.photon_weights(y, B))
    return metrics.psnr(images, truth, ndim=B.grid.ndim).max()


@pytest.mark.parametrize(
    ("beam", "shape", "photons"),
    [
        (ParallelBeam(120, 110, 3.4), (75, 94), 3e3),
        slow(FanBeam(33, 170, 4.6, 541, 949, curved=True), (96, 96), 1e6),
        slow(FanBeam(np.radians(np.arange(0, 230, 2)), 170, 4.6, 541, 949), (96, 96), 2e4),
    ],
    ids=["noisy and oblong", "few views", "short scan"],
)
def test_it_beats_tuned_tv_on_a_real_slice(samples, beam, shape, photons):
    image = ctgrad.scans.read_image(samples / "slices/abdomen.dcm")
    body, grid = phantoms.from_hounsfield(torch.tensor(image.values), 0.6), Grid(shape, 3.3)
    scan, B = (
        phantoms.simulate(body, beam, grid, noise=PoissonNoise(photons)),
        Projector(beam, grid),
    )
    ours = metrics.psnr(LearnedPDHG()(scan.sinogram, B), scan.reference)
    assert ours > tuned_tv(scan.sinogram, B, scan.reference) + 0.3


def test_it_beats_tuned_tv_on_a_noisy_thorax_and_does_not_drift():
    B = Projector(ParallelBeam(90, 80, 4.5))
    scan = phantoms.simulate(phantoms.thorax(None), B.beam, B.grid, noise=PoissonNoise(3e3))
    usual, long = (
        metrics.psnr(each(scan.sinogram, B), scan.reference)
        for each in (LearnedPDHG(), LearnedPDHG(iterations=60))
    )
    assert min(usual, long) > tuned_tv(scan.sinogram, B, scan.reference)


@pytest.mark.slow
def test_a_volume_is_better_than_by_pdhg():
    beam, grid = ctgrad.ConeBeam(45, 30, 56, 9.0, 600, 900), Grid((24, 48, 48), 6.0)
    scan = phantoms.RandomScans(beam, grid, implants=(0, 0), noise=PoissonNoise(3e3))[0]
    images = [each(scan.sinogram, Projector(beam, grid)) for each in (LearnedPDHG(), PDHG())]
    ours, plain = metrics.psnr(torch.stack(images), scan.reference, ndim=3)
    assert ours > plain + 1


def test_the_network_gets_the_gradient_of_finite_differences():
    solver = LearnedPDHG(iterations=3, trainable=True).double()
    weights = {name: each for name, each in solver.named_parameters() if each.requires_grad}
    directions = {name: noise(*each.shape) for name, each in weights.items()}
    gradients = torch.autograd.grad((solver(Y, A) * PROBE).sum(), list(weights.values()))

    def moved(step):
        values = {name: each + step * directions[name] for name, each in weights.items()}
        return (torch.func.functional_call(solver, values, (Y, A)) * PROBE).sum()

    found = sum((a * b).sum() for a, b in zip(gradients, directions.values(), strict=True))
    assert found.item() == pytest.approx(slope(moved, 1e-9), 1e-3)


def test_making_one_leaves_the_random_numbers_alone():
    state = torch.get_rng_state()
    LearnedPDHG()
    assert torch.equal(torch.get_rng_state(), state)


def test_adding_back_restores_contrast_to_a_faint_lesion():
    B = Projector(ParallelBeam(120, 96, 2.0))
    body, lesion = (
        phantoms.Ellipse(*each).chords(B.beam) for each in (((0, 0), (80, 60)), ((21, 1), (7, 7)))
    )
    y = 0.02 * body + 0.03 * noise(120, 96).float()
    x, z = B.grid.coordinates()
    inside, both = torch.hypot(x - 21, z - 1) < 5, torch.stack([y + 4e-4 * lesion, y])
    plain, added = (
        -LearnedPDHG(add_back=each)(both, B).diff(dim=0)[0, inside].mean() / 4e-4
        for each in (False, True)
    )
    assert plain + 0.1 < added < 1.1
