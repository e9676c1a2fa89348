"""The default bound of 0 must not clip a signed image in silence."""

import warnings

import pytest

from ctgrad import PDHG, SART, SQS, ParallelBeam, Projector
from ctgrad.phantoms import Ellipse
from tests.scenes import noise

A = Projector(ParallelBeam(45, 48))
BODY, INSERT = Ellipse((1, 0), (18, 15)).chords(A.beam), Ellipse((6, 3), (5, 4)).chords(A.beam)


@pytest.mark.parametrize("solver", [PDHG, SART, SQS])
@pytest.mark.parametrize("y", [-BODY, BODY - 12 * INSERT], ids=["negative", "residual"])
def test_signed_data_get_a_warning(solver, y):
    with pytest.warns(UserWarning, match="lower=None"):
        solver(iterations=2)(y.float(), A)


def test_noise_is_not_signed_data():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert PDHG(iterations=2)((0.01 * INSERT + 0.3 * noise(45, 48)).float(), A).min() >= 0
        assert PDHG(iterations=2, lower=None)(-BODY.float(), A).min() < 0
