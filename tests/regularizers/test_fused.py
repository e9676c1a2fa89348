"""The CPU kernel for the inner steps gives what torch gives."""

import pytest
import torch

from ctgrad import AITV, PDHG, TV, Grid, ParallelBeam, Projector
from ctgrad.kernels.cpu import total_variation
from ctgrad.regularizers import fused
from tests.scenes import noise


@pytest.mark.parametrize(
    "prior", [TV, lambda **k: TV(isotropic=False, **k), AITV], ids=["TV", "l1", "AITV"]
)
@pytest.mark.parametrize(
    "grid", [Grid((9, 13), (1.3, 0.9)), Grid((5, 7, 6), (2.0, 1.0, 1.2))], ids=["2D", "3D"]
)
def test_it_equals_the_steps_in_torch(prior, grid, monkeypatch):
    A = Projector(ParallelBeam(9, 17, rows=11 if grid.ndim == 3 else None), grid)
    y = A(noise(2, *grid.shape).abs().float())
    solver = PDHG(prior(strength=torch.tensor([0.3, 2.0])), 6, 0, upper=1.5)
    expected, calls, descend = solver(y, A), [], total_variation.descend
    monkeypatch.setattr(fused, "_WORTH_IT", 1)
    monkeypatch.setattr(total_variation, "descend", lambda *given: calls.append(descend(*given)))
    torch.testing.assert_close(solver(y, A), expected, atol=1e-5, rtol=0)
    assert solver(y.requires_grad_(), A).grad_fn is not None
    assert len(calls) == 6
