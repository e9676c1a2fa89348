"""Gradients for every length and angle of a beam, against finite differences."""

import dataclasses

import pytest
import torch
from torch import nn

from ctgrad import CGLS, PDHG, ConeBeam, FanBeam, Grid, ParallelBeam, Projector, fbp
from ctgrad.kernels.reference import Kernels
from tests.scenes import IRREGULAR, OBLONG, SCENES, VOLUME, noise, shaken
from tests.solvers.small import learned, slope

ANGLES = 0.1 + torch.arange(12.0) * 0.52 + 0.03 * noise(12)
# No ray runs exactly through a row of pixel centres, where interpolation has a kink.
BEAMS = {
    "parallel": (ParallelBeam(ANGLES / 2, 23, 0.9, center=10.7), OBLONG),
    "fan": (FanBeam(ANGLES, 25, 1.4, 40, 70, center=12.3), OBLONG),
    "curved": (FanBeam(ANGLES, 25, 1.4, 40, 70, center=11.75, curved=True), OBLONG),
    "cone": (ConeBeam(ANGLES, 7, 14, 1.7, 40, 70, 6.1, 1.9, 2.6, 0.2, 0.1, -0.2, 0.15), VOLUME),
    "vectors": SCENES["vectors"],
    "vectors 3D": (shaken(SCENES["vectors 3D, steep"][0], rows=9), VOLUME),
}
MAPS = {
    "project": lambda A, y: A(noise(2, *A.grid.shape)),
    "transpose": lambda A, y: A.T(y),
    "fbp": lambda A, y: fbp(y, A, "hann"),
}


def check(function, beam, grid):
    """Each field of the beam is moved on its own, along a random direction."""
    y = noise(*beam.shape).abs()

    def loss(**fields):
        result = function(Projector(dataclasses.replace(beam, **fields), grid), y)
        return (result * noise(*result.shape, seed=1)).sum()

    fields = {k: learned(v) for k, v in vars(beam).items() if isinstance(v, float | torch.Tensor)}
    if beam.ndim == 2:  # a 2D parallel beam leaves these at zero
        fields = {k: v for k, v in fields.items() if k not in ("pitch", "roll", "tilt", "yaw")}
    loss(**fields).backward()
    for name, value in fields.items():
        way = noise(*value.shape, seed=2)
        expected = slope(lambda h, k=name, v=value, way=way: loss(**{k: v + h * way}), 1e-7)
        assert abs(expected) > 1e-6, name
        assert (value.grad * way).sum().item() == pytest.approx(expected, rel=1e-3), name


@pytest.mark.parametrize("name", BEAMS)
@pytest.mark.parametrize("function", ["project", "transpose"])
def test_the_projector(name, function):
    check(MAPS[function], *BEAMS[name])


@pytest.mark.parametrize("name", ["parallel", "fan", "curved", "cone"])
def test_fbp(name):
    check(MAPS["fbp"], *BEAMS[name])


@pytest.mark.parametrize(
    "solver", [CGLS(3, 0), PDHG(None, 3, 0, "checkpoint")], ids=["CGLS", "PDHG"]
)
def test_through_a_solver(solver):
    beam, grid = BEAMS["fan"]
    y = Projector(beam, grid)(noise(*grid.shape).abs())

    def loss(center):
        A = Projector(dataclasses.replace(beam, center=center), grid)
        return (solver(y, A) * noise(*grid.shape, seed=1)).sum()

    center = learned(12.1)
    loss(center).backward()
    assert center.grad.item() == pytest.approx(slope(lambda h: loss(12.1 + h), 1e-7), rel=1e-3)


def test_a_projector_follows_its_parameters():
    A = Projector(ParallelBeam(IRREGULAR, 23, 0.9, center=nn.Parameter(torch.tensor(9.0))), OBLONG)
    image = noise(*OBLONG.shape)
    assert list(A.state_dict()) == ["center"]
    A.load_state_dict({"center": torch.tensor(10.5)})
    assert torch.equal(A(image), Projector(ParallelBeam(IRREGULAR, 23, 0.9, 10.5), OBLONG)(image))
    A[::2](image).square().sum().backward()
    assert A.center.grad != 0


def test_memory_is_bounded_by_the_block(monkeypatch):
    monkeypatch.setattr(Kernels, "_budget", lambda self, batch: 4096)
    largest = []
    for views in (8, 32):
        A = Projector(ParallelBeam(views, 32, center=learned(15.2)), Grid((32, 32)))
        loss, sizes = A(noise(32, 32)).square().sum(), []

        def pack(tensor, sizes=sizes):
            sizes.append(tensor.numel())
            return tensor.detach()

        with torch.autograd.graph.saved_tensors_hooks(pack, lambda tensor: tensor):
            loss.backward()
        largest.append(max(sizes))
    assert largest[0] == largest[1] <= 4096
