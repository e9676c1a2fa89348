import numpy as np
import pytest
import pywt

from ctgrad import InputError
from ctgrad.operators import WaveletTransform
from tests.convex import matrix
from tests.scenes import noise


@pytest.mark.parametrize("shape", [(32, 48), (28, 32, 36)])
@pytest.mark.parametrize("name", ["haar", "db2", "sym4", "coif1"])
def test_against_pywavelets(name, shape):
    image, transform = noise(*shape), WaveletTransform(name, 2, len(shape))
    expected, where = pywt.coeffs_to_array(pywt.wavedecn(image.numpy(), name, "periodization", 2))
    np.testing.assert_allclose(transform(image), expected, atol=1e-12)
    smooth = np.zeros(shape)
    smooth[where[0]] = 1
    np.testing.assert_array_equal(transform.details(image), 1 - smooth)


@pytest.mark.parametrize("shape", [(7, 10), (1, 9), (2, 2), (3, 6, 5)])
def test_it_is_orthogonal_at_any_size(shape):
    transform = WaveletTransform("db3", 4, len(shape))
    dense = matrix(transform, shape)
    np.testing.assert_allclose(dense.T @ dense, np.eye(len(dense)), atol=1e-12)
    np.testing.assert_allclose(matrix(transform.T, shape), dense.T, atol=1e-12)


@pytest.mark.parametrize("name", ["bior2.2", "db99", 4])
def test_other_wavelets_are_refused(name):
    with pytest.raises(InputError, match="must be orthogonal: haar, db1"):
        WaveletTransform(name)
