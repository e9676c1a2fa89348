"""`compile=True`. Tracing takes seconds for each solver, so most are slow tests."""

import pytest
import torch

import ctgrad
from ctgrad import phantoms
from ctgrad.solvers.engine import compiled
from tests.marks import slow
from tests.pretend_gpu import solvers

A = ctgrad.Projector(ctgrad.FanBeam(24, 32, 28.0, 541, 949), ctgrad.Grid((16, 16), 22.4))
QUICK = ("FSPDHG", "CGLS", "ADM")


@pytest.fixture(scope="module")
def y():
    return phantoms.simulate(phantoms.thorax("steel"), A.beam, A.grid).sinogram


def compiling_with(monkeypatch, backend):
    torch._dynamo.reset()
    options = {"backend": backend, "fullgraph": True, "dynamic": False}
    monkeypatch.setattr(compiled, "_compiled", lambda step, _: torch.compile(step, **options))


@pytest.mark.parametrize("name", [each if each in QUICK else slow(each) for each in solvers()])
def test_a_step_is_one_graph_that_is_used_again(name, y, monkeypatch):
    graphs, make = [], solvers()[name]
    compiling_with(monkeypatch, lambda graph, _: graphs.append(graph) or graph.forward)
    y = torch.stack([y, 0.9 * y]) if "rank" in name else y
    with torch.no_grad():
        image = make(iterations=5, tol=0, compile=True)(y, A)
        torch.testing.assert_close(image, make(iterations=5, tol=0)(y, A), rtol=1e-3, atol=1e-5)
    assert 1 <= len(graphs) <= 3  # the first states may share memory, or be expanded


def test_without_a_compiler_it_warns_and_gives_the_same_image(y, monkeypatch):
    def broken(*_):
        raise FileNotFoundError("g++")

    compiling_with(monkeypatch, broken)
    with pytest.warns(UserWarning, match="compile=True is ignored.*compiler"):
        image = ctgrad.CGLS(3, compile=True)(y, A)
    assert torch.equal(image, ctgrad.CGLS(3)(y, A))


@pytest.mark.slow
def test_inductor_gives_the_same_image(y):
    torch._dynamo.reset()
    image = ctgrad.FSPDHG(iterations=8, compile=True)(y, A)
    torch.testing.assert_close(image, ctgrad.FSPDHG(iterations=8)(y, A), rtol=1e-3, atol=1e-6)
