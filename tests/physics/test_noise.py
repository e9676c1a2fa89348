import pytest
import torch

from ctgrad import InputError
from ctgrad.physics import GaussianNoise, PoissonNoise

CLEAN = torch.tensor([0.0, 1.0, 3.0])[:, None].expand(3, 20000)


@pytest.mark.parametrize(
    ("noise", "spreads"),
    [
        (GaussianNoise(0.02), [0.02] * 3),
        (GaussianNoise(0.01, relative=True), [0.03] * 3),
        (GaussianNoise(0.02).thinned(0.25), [0.04] * 3),
        (PoissonNoise(4e4).thinned(0.25), [0.01, 0.01649, 0.04482]),
        (PoissonNoise(1e4, 30), [0.01044, 0.01839, 0.07509]),
    ],
)
def test_the_spread_and_the_weights_that_whiten_it(noise, spreads):
    noisy = noise(CLEAN, torch.Generator().manual_seed(0))
    assert noisy.std(1).tolist() == pytest.approx(spreads, rel=0.03)
    assert noisy.mean(1).tolist() == pytest.approx([0, 1, 3], abs=0.005)
    assert (noise.weights(noisy) * (noisy - CLEAN)).std(1).tolist() == pytest.approx(
        [1] * 3, rel=0.06
    )
    assert torch.equal(noisy, noise(CLEAN, torch.Generator().manual_seed(0)))


def test_a_ray_without_photons_counts_one():
    starved = PoissonNoise(100)(torch.full((5,), 50.0))
    torch.testing.assert_close(starved, torch.full((5,), 100.0).log())


def test_mistakes_are_named():
    for run in (lambda: PoissonNoise(0), lambda: PoissonNoise(1e5, -1), lambda: GaussianNoise(-1)):
        with pytest.raises(InputError, match="must be"):
            run()
