import numpy as np
import pytest
import torch

from ctgrad import InputError
from ctgrad.operators import FractionalGradient, Gradient, SymmetrisedGradient, WaveletTransform
from tests.convex import matrix
from tests.matrices import forward_differences, symmetrised
from tests.scenes import distance, noise

SHAPES = {(5, 8): (1.3, 0.7), (3, 5, 4): (2.0, 0.7, 1.1), (1, 6): (1.0, 1.0)}
OPERATORS = {
    "gradient": lambda spacing: Gradient(spacing),
    "periodic": lambda spacing: Gradient(spacing, periodic=True),
    "symmetrised": lambda spacing: SymmetrisedGradient(spacing),
    "symmetrised, periodic": lambda spacing: SymmetrisedGradient(spacing, periodic=True),
    "fractional": lambda spacing: FractionalGradient(1.3, spacing),
    "fractional, right": lambda spacing: FractionalGradient(0.6, spacing, "right", "zero"),
    "fractional, riesz": lambda spacing: FractionalGradient(1.7, spacing, "riesz"),
    "wavelet": lambda spacing: WaveletTransform("db2", 2, len(spacing)),
}
shapes = pytest.mark.parametrize("shape", SHAPES, ids=str)
operators = pytest.mark.parametrize("name", OPERATORS)


def operator_and_input(name, shape):
    components = (len(shape),) if name.startswith("symmetrised") else ()
    return OPERATORS[name](SHAPES[shape]), noise(2, 3, *components, *shape)


@shapes
@operators
def test_the_transpose_is_one(name, shape):
    K, x = operator_and_input(name, shape)
    p = noise(*K(x).shape, seed=1)
    assert (K(x) * p).sum().item() == pytest.approx((x * K.T(p)).sum().item(), rel=1e-11)


@operators
def test_strides_types_and_devices(name):
    K, x = operator_and_input(name, (5, 8))
    torch.testing.assert_close(K(x.mT.contiguous().mT), K(x))
    torch.testing.assert_close(K(x[1, 2]), K(x)[1, 2])
    for dtype in (torch.float32, torch.float16, torch.bfloat16):
        result = K.T(K(x.to(dtype)))
        assert result.dtype == dtype
        assert distance(result, K.T(K(x))) < 8 * torch.finfo(dtype).eps
    assert K.T(K(x.to("meta"))).shape == x.shape


@shapes
@pytest.mark.parametrize("periodic", [False, True])
def test_against_dense_matrices(shape, periodic):
    dense = forward_differences(shape, periodic, SHAPES[shape])
    gradient, bend = (kind(SHAPES[shape], periodic) for kind in (Gradient, SymmetrisedGradient))
    np.testing.assert_allclose(matrix(gradient, shape), np.vstack(dense), atol=1e-14)
    field = noise(len(shape), *shape)
    frobenius = np.linalg.norm(symmetrised(dense, field.flatten(1).numpy()), axis=0)
    np.testing.assert_allclose(bend(field).norm(dim=0).flatten(), frobenius, atol=1e-13)
    assert np.linalg.norm(np.vstack(dense), 2) <= gradient.norm()
    assert np.linalg.norm(matrix(bend, field.shape), 2) <= bend.norm()


@shapes
def test_symbols_are_the_periodic_differences(shape):
    gradient, image = Gradient(SHAPES[shape], periodic=True), noise(*shape)
    spectra = gradient.symbols(shape, image) * torch.fft.rfftn(image)
    torch.testing.assert_close(torch.fft.irfftn(spectra, shape), gradient(image))


def test_a_plane_has_no_bends_inside():
    plane = 0.3 * torch.arange(7.0)[:, None] - 0.8 * torch.arange(9.0)
    bends = SymmetrisedGradient()(Gradient()(plane))
    assert bends[:, 1:-1, 1:-1].abs().max() < 1e-6 < bends.abs().max()


def test_a_bad_spacing_is_named():
    with pytest.raises(InputError, match="spacing needs one number above 0"):
        Gradient((1.0, 0.0))
