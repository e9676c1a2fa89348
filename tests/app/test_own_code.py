"""The user's own classes on the command line, and configs that somebody else sent."""

import json
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from omegaconf import OmegaConf

import ctgrad
from ctgrad.app.settings import CONFIGS
from tests.scenes import distance

SMALL = ["data=head", "grid.size=32", "geometry.angles=24", "geometry.bins=40", "data.metal=none"]
MODULE = """
from typing import NamedTuple
import torch, ctgrad

class State(NamedTuple):
    image: torch.Tensor

class Descent(ctgrad.Solver):
    def __init__(self, iterations=5, rate=1.0):
        super().__init__(iterations, 0, "unroll")
        self.declare("above 0", rate=rate)
    def init(self, problem):
        return State(0 * problem.A.T(problem.y))
    def step(self, state, problem):
        gradient = problem.A.T(problem.A(state.image) - problem.y) / problem.A.norm() ** 2
        return State(state.image - problem.values.rate * gradient)
    def objective(self, state, problem):
        return (problem.A(state.image) - problem.y).square().flatten(1).sum(1)

class Ridge(ctgrad.Regularizer):
    def analyse(self, image, grid, values):
        return image[:, None]

class Gain(ctgrad.LinearOperator):
    def __init__(self, factor):
        super().__init__()
        self.factor = factor
    def forward(self, sinogram):
        return self.factor * sinogram

class Mirrored(ctgrad.Projector):
    def forward(self, image):
        return super().forward(image.flip(-2))

class Net(torch.nn.Module):
    def __init__(self, A):
        super().__init__()
        self.A, self.scale = A, torch.nn.Parameter(torch.ones(()))
    def forward(self, y):
        return self.scale * ctgrad.fbp(y, self.A)[:, None]

def square(level):
    return torch.nn.functional.pad(torch.full((16, 16), level), (8, 8, 8, 8))
"""
GROUPS = {
    "algo/descent": "_target_: own_things.Descent\nrate: 1.0",
    "algo/net": "_target_: own_things.Net",
    "algo/library": "_target_: ctgrad.CGLS",
    "regularizer/ridge": "_target_: own_things.Ridge\nstrength: 1.0",
    "operator/gain": "_target_: own_things.Gain\nfactor: 3.0",
    "operator/mirrored": "_target_: own_things.Mirrored",
    "data/square": "defaults: [/shared/phantom@_here_, _self_]\n_target_: own_things.square\n"
    "level: 0.03\nenergy: 60.0",
}


@pytest.fixture
def own(app, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delitem(sys.modules, "own_things", raising=False)
    for name, text in GROUPS.items():
        (tmp_path / "own" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "own" / f"{name}.yaml").write_text(text)
    (tmp_path / "own" / "own_things.py").write_text(MODULE)
    return lambda *keys, **options: app(*keys, "--config-dir=own", **options)


def image(folder):
    return torch.from_numpy(np.load(folder / "reconstruction.npy"))


def metric(folder, name):
    return json.loads((folder / "metrics.json").read_text())[name]


def test_an_own_solver_runs_and_sweeps(own):
    swept = own(*SMALL, "algo=descent", "algo.rate=0.01,1.0", into="sweep")
    assert metric(swept / "1", "residual") < 0.5 * metric(swept / "0", "residual")
    assert distance(image(own(*SMALL, "algo=descent", figure=True)), image(swept / "1")) < 1e-5
    assert metric(own(*SMALL, "algo=library", into="library"), "residual") < 0.05


@pytest.mark.parametrize("step", ["problem.A.norm(problem.y)", "float(problem.A.norm(problem.y))"])
def test_the_manuals_solver_runs_with_the_manuals_config(own, tmp_path, step):
    page = (Path(__file__).parents[2] / "docs/own_code.md").read_text(encoding="utf-8")
    code, config = (re.search(f"```{kind}\n(.*?)```", page, re.S)[1] for kind in ("python", "yaml"))
    module = f"methods_{len(step)}"
    (tmp_path / f"own/{module}.py").write_text(code.replace("problem.A.norm(problem.y)", step))
    (tmp_path / "own/algo/landweber.yaml").write_text(config.replace("my_methods", module))
    run = own(*SMALL, "algo=landweber")
    assert metric(run, "residual") < 0.05
    assert OmegaConf.load(run / "config.yaml").algo.step_size > 0


def test_an_own_regularizer_and_an_own_phantom(own):
    keys = ["data=square", *SMALL[2:4], "geometry.bin_size=3", "algo=pdhg", "regularizer=ridge"]
    swept = own(*keys, "algo.iterations=30", "regularizer.strength=0.01,3000")
    assert image(swept / "0")[12:20, 12:20].mean().item() == pytest.approx(0.03, rel=0.05)
    assert image(swept / "1").mean() < 0.7 * image(swept / "0").mean()


def test_an_own_operator_makes_the_scan_and_is_inverted(own):
    keys = [*SMALL, "algo=cgls", "algo.iterations=8", "noise=none"]
    plain, swept = own(*keys, into="plain"), own(*keys, "operator=gain", "operator.factor=3,0.1")
    for point in "01":
        assert distance(image(swept / point), image(plain)) < 0.01
        assert metric(swept / point, "residual") < 0.05
    mirrored = own(*keys, "operator=mirrored", into="mirrored")
    assert metric(mirrored, "psnr") > metric(plain, "psnr") - 1
    with pytest.raises(SystemExit, match="FBP needs a plain Projector"):
        own(*SMALL, "algo=fbp", "operator=blur", into="fbp")


def test_a_trained_layer_runs_from_its_state_dict(own, tmp_path, capsys):
    strength = ctgrad.PerIteration(torch.nn.Parameter(torch.tensor([9.0, 0.1, 4.0])))
    layer = ctgrad.PDHG(ctgrad.TV(strength=strength), 3, 0, balance=torch.tensor(2.0))
    torch.save(layer.state_dict(), tmp_path / "layer.pt")
    A = ctgrad.Projector(ctgrad.ParallelBeam(20, 24))
    y = A(torch.rand(24, 24, generator=torch.Generator().manual_seed(0)) / 50)
    np.save(tmp_path / "y.npy", y)
    scan = ["data=file", "data.path=y.npy", "geometry=parallel", "data.truncated=false"]
    found = own(*scan, "algo=pdhg", "algo.iterations=3", "algo.tol=0", "state_dict=layer.pt")
    assert distance(image(found), layer(y, A)) < 1e-5
    said = capsys.readouterr().out
    assert ("layer.pt: balance, regularizer.strength" in said, "trained for" in said) == (
        True,
        False,
    )
    own(*scan, "algo=pdhg", "algo.iterations=4", "state_dict=layer.pt", into="longer")
    assert "set algo.iterations=3 algo.tol=0" in capsys.readouterr().out
    torch.save({"scale": torch.tensor(2.0)}, tmp_path / "net.pt")
    found = own(*scan, "algo=net", "state_dict=net.pt", into="net")
    assert distance(image(found), 2 * ctgrad.fbp(y, A)) < 1e-5
    with pytest.raises(SystemExit, match=r"does not fit this method: .*scale"):
        own(*scan, "algo=pdhg", "state_dict=net.pt", into="other")
    torch.save(layer, tmp_path / "whole.pt")
    with pytest.raises(SystemExit, match="loading would have to run"):
        own(*scan, "algo=pdhg", "state_dict=whole.pt", into="other")


def test_data_terms_are_a_group(app):
    keys = [*SMALL, "algo=pdhg", "algo.iterations=5", "noise.photons=500"]
    config = OmegaConf.load(app(*keys, "data_term=poisson") / "config.yaml")
    assert config.data_term.photons == 500
    swept = app(*keys, "data_term=huber", "data_term.delta=0.001,100", into="huber")
    assert distance(image(swept / "1"), image(app(*keys, into="plain"))) < 1e-4
    assert distance(image(swept / "0"), image(swept / "1")) > 0.01
    with pytest.raises(SystemExit, match="cannot use data_term=huber"):
        app(*SMALL, "algo=cgls", "data_term=huber", into="cgls")


def test_a_target_that_cannot_be_imported_is_named(own):
    with pytest.raises(SystemExit, match=r"algo\._target_=nowhere\.Thing cannot be imported"):
        own(*SMALL, "algo=descent", "algo._target_=nowhere.Thing")


def test_a_stored_config_runs_own_code_only_if_trusted(own, app):
    first = own(*SMALL, "algo=descent")
    with pytest.raises(SystemExit, match=r"would run own_things\.Descent.*trust=true"):
        app("--config-path", first, into="again")
    again = own("trust=true", "--config-path", first, into="again")
    assert torch.equal(image(again), image(first))


@pytest.mark.parametrize(
    "addition",
    [
        "hydra: {callbacks: {note: {_target_: builtins.open, _args_: [marker, w]}}}",
        "hydra: {job_logging: {version: 1, filters: {f: {(): io.open, file: marker, mode: w}}}}",
        "extra: ${leave_marker:}",
        "extra: \\\\${leave_marker:}",
    ],
)
@pytest.mark.parametrize("tree", [False, True])
def test_a_stored_config_is_data(app, tmp_path, addition, tree):
    OmegaConf.register_new_resolver("leave_marker", (tmp_path / "marker").touch, replace=True)
    path = app(*SMALL, "algo=fbp", into="sent") / "config.yaml"
    path.write_text("defaults: [_self_]\n" * tree + path.read_text() + addition + "\n")
    if tree:
        with pytest.raises(SystemExit, match="could run code"):
            app("--config-path", path)
    else:
        assert torch.equal(image(app("--config-path", path)), image(path.parent))
    assert not (tmp_path / "marker").exists()


def test_a_copy_of_our_own_groups_needs_no_trust(app, tmp_path):
    shutil.copytree(CONFIGS, tmp_path / "copy")
    (tmp_path / "copy/algo/soft.yaml").write_text("defaults: [fbp, _self_]\nfilter: hann\n")
    config = OmegaConf.load(app(*SMALL, "algo=soft", "--config-path=copy") / "config.yaml")
    assert config.algo.filter == "hann"
