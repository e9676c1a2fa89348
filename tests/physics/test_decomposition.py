import pytest
import torch
from scipy.optimize import nnls

from ctgrad import Grid, InputError, ParallelBeam, Projector, fbp
from ctgrad.phantoms import simulate, spectral
from ctgrad.phantoms.spectral import VIALS, vial
from ctgrad.physics import Spectrum, decompose, material_basis
from tests.scenes import noise

BASIS = noise(4, 6).abs()


def test_every_pixel_is_scipys_non_negative_fit():
    images, spread = 1 + noise(2, 6, 5, 7, seed=1), 0.5 + noise(6, seed=2).abs()
    found = decompose(images, BASIS, noise=spread).movedim(1, -1).reshape(-1, 4)
    pixels = images.movedim(1, -1).reshape(-1, 6)
    expected = [nnls((BASIS / spread).T, pixel / spread)[0].tolist() for pixel in pixels]
    torch.testing.assert_close(found, torch.tensor(expected, dtype=torch.float64))
    assert 0.1 < (found == 0).double().mean() < 0.9


def test_gradients():
    inputs = [each.clone().requires_grad_() for each in (1 + noise(6, 2, 2), BASIS)]
    assert torch.autograd.gradcheck(decompose, inputs, fast_mode=True)


def test_the_vials_read_their_concentrations():
    A = Projector(ParallelBeam(90, 80, 0.5), Grid((80, 80), 0.5))
    bins = Spectrum.tube(80, 2.0).split([28, 33, 37, 43, 50, 55, 63])
    basis = material_basis(["water", "iodine", "gadolinium"], bins)
    maps = decompose(fbp(simulate(spectral(), A.beam, A.grid, bins).sinogram, A), basis)
    x, y = A.grid.coordinates()
    for index, agents in enumerate(VIALS):
        inside = torch.hypot(x - vial(index).center[0], y - vial(index).center[1]) < 1.6
        assert maps[1:, inside].mean(1).tolist() == pytest.approx(agents, abs=0.5)
        assert maps[0, inside].mean() == pytest.approx(1000, rel=0.04)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((noise(5, 2, 2), BASIS), "energy bins"),
        ((noise(3, 2, 2), BASIS[:, :3]), "1 to 3 materials"),
        ((noise(6, 2, 2), BASIS[[0, 0]]), "apart"),
        ((noise(6, 2, 2) / 0, BASIS), "NaN"),
        ((noise(6, 2, 2), BASIS, -3, torch.zeros(6)), "above 0"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        decompose(*arguments)
