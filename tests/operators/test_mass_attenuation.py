import pytest
import torch
from scipy.special import logsumexp
from torch import nn

from ctgrad import InputError
from ctgrad.operators.mass_attenuation import MassAttenuation, geometric_table, log_attenuation
from tests.scenes import noise

TABLE, SHARES = noise(2, 9).abs(), noise(9, seed=1).softmax(0)


def test_two_components_match_scipy_across_blocks():
    tissue, metal = noise(2, 200, 200, seed=2).abs()
    exponents = tissue[..., None] * TABLE[0] + metal[..., None] * TABLE[1]
    expected = -torch.tensor(logsumexp(-exponents.numpy(), -1, SHARES.numpy()))
    torch.testing.assert_close(MassAttenuation(TABLE, SHARES)(tissue, metal), expected)


def test_thick_metal_and_empty_bins_do_not_underflow():
    table = geometric_table(17, 1e3, torch.empty(0))
    assert (table[8], table[-1] / table[0]) == (1, pytest.approx(1e3))
    lengths = torch.tensor([-50.0, 0.0, 1.0, 5000.0], requires_grad=True)
    measured = MassAttenuation(table, torch.eye(17)[8])(lengths)
    torch.testing.assert_close(measured, lengths)
    torch.testing.assert_close(torch.autograd.grad(measured.sum(), lengths)[0], torch.ones(4))


def test_each_item_may_have_its_own_spectrum():
    lengths, shares = noise(3, 5, 4, 2).abs(), noise(3, 9).softmax(1)
    tables = torch.stack([TABLE, 2 * TABLE, 3 * TABLE])
    alone = [log_attenuation(*each) for each in zip(lengths, tables, shares, strict=True)]
    torch.testing.assert_close(log_attenuation(lengths, tables, shares), torch.stack(alone))


def test_gradients():
    inputs = [t.clone().requires_grad_() for t in (noise(6, 2).abs(), TABLE, SHARES)]
    assert torch.autograd.gradcheck(log_attenuation, inputs)
    assert torch.autograd.gradgradcheck(log_attenuation, inputs)
    assert len(list(MassAttenuation(TABLE, nn.Parameter(SHARES)).parameters())) == 1


def test_autocast_does_not_round():
    model, lengths = MassAttenuation(TABLE[0], SHARES), noise(50).abs().float()
    with torch.autocast("cpu", torch.bfloat16):
        inside = model(lengths)
    assert torch.equal(inside, model(lengths))


def test_mistakes_are_named():
    with pytest.raises(InputError, match="shapes"):
        MassAttenuation(TABLE, SHARES[:3])
    with pytest.raises(InputError, match="at least 0"):
        MassAttenuation(TABLE, -SHARES)
    with pytest.raises(InputError, match="2 components"):
        MassAttenuation(TABLE, SHARES)(torch.ones(3))
