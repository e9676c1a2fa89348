"""`train=` and `model=`, at a tiny size."""

import csv
import importlib.util
import json
import re
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

import ctgrad
from ctgrad.app.training import state
from ctgrad.learning import load_weights
from tests.app.folders import QUIET, finish, image, metrics, stack, start
from tests.app.sweeps.test_sweeps import TWO_RANKS
from tests.learning.folders import patients
from tests.marks import slow
from tests.scenes import distance

SCAN = ("grid.size=24", "geometry.angles=12", "geometry.bins=36")
TINY = ("train=supervised", *SCAN, "train.validate_on=1")
NET = ("algo=lpd", "algo.iterations=2", "algo.width=6")
OWN = """
import torch, ctgrad

class Net(torch.nn.Module):
    def __init__(self, fails_at=None):
        super().__init__()
        self.convolution, self.drop = torch.nn.Conv2d(1, 1, 3, padding=1), torch.nn.Dropout(0.1)
        self.fails_at, self.calls = fails_at, 0

    def forward(self, y, A):
        self.calls += self.training
        x = ctgrad.fbp(y, A)[:, None]
        x = x + 0.02 * self.drop(self.convolution(x / 0.02))
        return x * (float("nan") if self.calls == self.fails_at else 1)
"""


def weights(folder, name="last"):
    return np.concatenate([each.ravel() for each in np.load(folder / f"{name}.npz").values()])


@pytest.fixture
def own(tmp_path):
    (tmp_path / "mine/algo").mkdir(parents=True)
    (tmp_path / "mine/own_network.py").write_text(OWN)
    (tmp_path / "mine/algo/net.yaml").write_text("_target_: own_network.Net\nfails_at: null\n")
    return "--config-dir", "mine", "algo=net"


def test_from_a_folder_to_a_model_that_runs(app, tmp_path, capsys):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    folder = patients(tmp_path)
    data = "data=image", f"data.path={folder}"
    model = app(*TINY, *NET, *data, "train.steps=40", "train.rate=0.01", figure=True)
    found, tags = metrics(model), EventAccumulator(str(model / "tensorboard")).Reload().Tags()
    assert "6 images of 3 patients for training" in capsys.readouterr().out
    assert found["psnr"] == max(each["psnr"] for each in found["history"])
    assert found["psnr"] > max(found["history"][0]["psnr"], found["fbp"]["psnr"]) + 1
    assert found["tv"]["psnr"] > found["fbp"]["psnr"]
    assert {"train/loss", "validation/psnr", "validation/image"} <= {
        *tags["scalars"],
        *tags["images"],
    }
    files = {"best.npz", "last.npz", "model.json", "config.yaml", "metrics.json", "figure.png"}
    assert {each.name for each in model.iterdir()} == {*files, "tensorboard"}

    one = "data=image", f"data.path={folder}/patient_1.npz", "data.slice=0", *SCAN
    used = app(f"model={model}", *one, into="used")
    assert "warning" not in capsys.readouterr().out
    assert metrics(used)["psnr"] > metrics(app("algo=fbp", *one, into="fbp"))["psnr"] + 1
    assert yaml.safe_load((used / "config.yaml").read_text())["data"]["spacing"] == [8, 8]
    np.testing.assert_array_equal(image(app("--config-path", used, into="again")), image(used))
    app(f"model={model}", *one, "geometry.angles=200", "noise.photons=30", into="far")
    printed = capsys.readouterr().out
    assert "trained for 12 views, and this scan has 200 views" in printed
    assert "trained for noise of" in printed


@pytest.mark.parametrize(
    ("keys", "names"),
    [
        (
            ("algo=pdhg", "train.per_iteration=true"),
            {"balance.values", "regularizer.strength.values"},
        ),
        slow(("algo=fs_pdhg", "train.parameters=[regularizer.alpha]"), {"regularizer.alpha"}),
        slow(("algo=sart", "train.differentiate=checkpoint"), {"relaxation"}),
    ],
)
def test_a_solvers_numbers_are_trained_and_used(app, keys, names):
    model = app(*TINY, *keys, "algo.iterations=4", "algo.tol=0", "train.steps=25", "train.rate=0.1")
    found = metrics(model)
    assert {*np.load(model / "best.npz")} == {*names, "ctgrad format"}
    assert found["psnr"] > found["history"][0]["psnr"] + 0.02
    trained, plain = (
        image(app(*each, "data=random", *SCAN, "algo.iterations=4", "algo.tol=0", into=str(n)))
        for n, each in enumerate([[f"model={model}"], keys[:1]])
    )
    assert np.abs(trained - plain).max() > 1e-5


@pytest.mark.parametrize("per_iteration", [slow(False), True])
def test_a_trained_solver_is_trained_further_overruled_repeated_and_loaded(
    app, per_iteration, capsys
):
    keys = *TINY, "train.steps=5", "train.rate=0.1"
    short = "algo=pdhg", "algo.iterations=4", "algo.tol=0", f"train.per_iteration={per_iteration}"
    model = app(*keys, *short)
    further = app(*keys, f"model={model}", into="further")
    assert metrics(further)["history"][0]["psnr"] == pytest.approx(metrics(model)["psnr"])
    assert (weights(further) != weights(model, "best")).sum() >= 2

    scan = f"model={model}", "data=head", *SCAN, "output.arrays=true"
    first, typed = app(*scan, into="first"), app(*scan, "regularizer.strength=9", into="typed")
    np.testing.assert_array_equal(image(app("--config-path", first, into="again")), image(first))
    assert distance(*(torch.tensor(image(each)) for each in (typed, first))) > 0.01
    app(*scan, "regularizer=tgv", into="other")
    assert "trained for regularizer=tv, and this run has tgv" in capsys.readouterr().out

    solver, stored = ctgrad.PDHG(ctgrad.TV(strength=9.0), 4, 0), np.load(model / "best.npz")
    assert load_weights(solver, model / "best.npz", ["regularizer.strength"])
    ((name, value),) = solver.state_dict().items()
    assert solver.regularizer.strength == 9 and np.array_equal(value, stored[name])


def test_an_own_network_is_trained_but_runs_only_with_trust(app, own):
    model = app(*TINY, *own, "train.steps=3")
    run = "--config-dir", "mine", f"model={model}", "data=random", *SCAN
    with pytest.raises(SystemExit, match=r"would run own_network\.Net.*trust=true"):
        app(*run, into="refused")
    np.testing.assert_array_equal(
        *(image(app(*run, k, into=k[:4])) for k in ("trust=true", "algo=net"))
    )


def test_a_loss_that_turns_nan_leaves_the_last_good_weights(app, own, tmp_path):
    with pytest.raises(SystemExit, match=r"failed in step 5: .*NaN.*train\.rate.*last good"):
        app(*TINY, *own, "algo.fails_at=5", "train.steps=10")
    assert np.isfinite(weights(tmp_path / "run")).all()
    assert np.isfinite(image(app(*own, f"model={tmp_path / 'run'}", *SCAN, into="used"))).all()


def test_an_interrupted_training_resumes_to_the_same_weights(app, own, tmp_path, monkeypatch):
    keys, advance = (*TINY, *own, "train.steps=14", "train.views=[8,16]"), state.Training.advance

    def interrupt(self, stop):
        if self.step == 5:
            signal.raise_signal(signal.SIGINT)
        return advance(self, stop)

    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="130"):
        patch.setattr(state.Training, "advance", interrupt)
        app(*keys)
    resumed = app("--config-dir", "mine", f"resume={tmp_path / 'run'}", "trust=true", into=None)
    np.testing.assert_array_equal(weights(tmp_path / "run"), weights(app(*keys, into="whole")))
    assert not (resumed / "run/checkpoint").exists()


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_killed_training_resumes_to_the_same_weights(app, tmp_path, number):
    keys, run = (*TINY, *NET, "train.steps=60"), tmp_path / "stopped"
    process = start(*keys, *QUIET, f"hydra.run.dir={run}", cwd=tmp_path)
    while process.poll() is None and not (run / "checkpoint/training.pt").exists():
        time.sleep(0.01)
    time.sleep(0.1)
    process.send_signal(number)
    printed = process.communicate(timeout=60)[0]
    assert process.returncode in (-signal.SIGKILL, 128 + signal.SIGTERM), printed
    app(f"resume={run}", into=None)
    np.testing.assert_array_equal(weights(run), weights(app(*keys)))


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", ["adam", "soap"])
def test_two_ranks_and_accumulation_give_the_weights_of_the_whole_batch(app, tmp_path, optimizer):
    keys = *TINY, *NET, "train.steps=6", "train.batch=4", f"train.optimizer={optimizer}"
    finish(start(*keys, *QUIET, "hydra.run.dir=ranks", cwd=tmp_path, launcher=TWO_RANKS))
    whole, first = weights(app(*keys)), weights(app(*keys, "train.rate=1e-12", into="first"))
    for other in (tmp_path / "ranks", app(*keys, "train.accumulate=2", into="parts")):
        assert np.linalg.norm(weights(other) - whole) < 1e-2 * np.linalg.norm(whole - first)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        ("algo=unet", "algo.width=2", "train.precision=bf16-mixed", "train.implants=[1,2]"),
        ("algo=learned_pdhg", "data=discs", "geometry.angles=90", "train.iterations=[1,2]"),
        (*NET, "geometry=cone", "grid.size=12", "geometry.bins=18", "geometry.rows=14"),
        ("algo=pdhg", "regularizer=learned", "algo.iterations=3", "train.workers=1"),
    ],
    ids=["mixed precision", "discs", "a volume", "a prior"],
)
def test_other_trainings_change_the_weights(app, keys):
    runs = [
        app(*TINY, *keys, "train.steps=3", f"train.rate={r}", into=r) for r in ("1e-2", "1e-12")
    ]
    assert 1e-4 < np.abs(weights(runs[0]) - weights(runs[1])).max() < 1


@pytest.mark.slow
def test_minutes_a_sweep_and_fine_tuning(app):
    sweep = app("-m", *TINY, *NET, "train.minutes=0.02", "train.rate=1e-9,1e-2")
    with (sweep / "sweep.csv").open(encoding="utf-8-sig") as file:
        assert [row["job"] for row in csv.DictReader(file)] == ["1", "0"]
    assert 1.2 <= metrics(sweep / "1")["seconds"] < 6
    more = app(*TINY, f"model={sweep / '1'}", "train.steps=1", into="more")
    assert metrics(more)["history"][0]["psnr"] == pytest.approx(metrics(sweep / "1")["psnr"])


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["left_out", "noise2inverse"])
def test_a_scan_without_a_reference_trains_a_network(app, tmp_path, loss):
    scan = stack(tmp_path, 3, views=80)
    np.save(
        "stack.npy", np.load("stack.npy") + np.random.default_rng(0).normal(0, 0.04, (80, 3, 32))
    )
    keys = (
        "algo.levels=2",
        "algo.width=6",
        f"train.loss={loss}",
        "train.steps=120",
        "train.rate=0.01",
    )
    model = app("train=self_supervised", *scan, *keys, "train.validate_on=1", figure=True)
    found = metrics(model)
    first, last = (each["cross_validation"] for each in (found["history"][0], found))
    assert last**2 - 0.04**2 < 0.9 * (first**2 - 0.04**2)  # the unseen views' own noise stays
    assert image(app(f"model={model}", *scan, into="used")).shape == (3, 32, 32)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["algo=lpd"], "without weights. Train it"),
        (["train.steps=3"], "add train=supervised"),
        ([*TINY, "algo=fbp"], "nothing to train"),
        ([*TINY, "data=ncat"], "needs many true images"),
        ([*TINY, "train.views=30"], r"views is \[least, most\]"),
        ([*TINY, "train.accumulate=3"], "multiple of 3"),
        ([*TINY, "algo=pdhg", "train.parameters=[strenght]"], "It has: .*regularizer.strength"),
        (["model=nowhere"], "holds no model.json"),
    ],
)
def test_a_mistake_is_named(app, keys, message):
    with pytest.raises(SystemExit, match=message):
        app(*keys)


def test_a_missing_extra_is_named(app, monkeypatch):
    find = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda n, *a: None if n == "lightning" else find(n, *a)
    )
    with pytest.raises(SystemExit, match=re.escape("pip install 'ctgrad[train]'")):
        app(*TINY)


STORED = Path(__file__).with_name("format_1")


def test_a_model_of_format_1_gives_its_stored_image(app):
    found = image(app(f"model={STORED}", "data=head", *SCAN, "noise=none"))
    np.testing.assert_allclose(found, np.load(STORED / "image.npy"), atol=1e-5)


def test_a_checkpoint_of_format_1_is_trained_to_its_stored_end(app, tmp_path):
    run = shutil.copytree(STORED / "stopped", tmp_path / "stopped")
    app(f"resume={run}", into=None)
    np.testing.assert_allclose(weights(run), weights(STORED, "resumed"), atol=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:99], "damaged"),
        (lambda text: "[]", "damaged"),
        (lambda text: json.dumps(json.loads(text) | {"format": 2}), "Upgrade ctgrad"),
        (lambda text: text.replace("ctgrad.learning.LearnedPrimalDual", "os.getcwd"), "trust=true"),
        (lambda text: text.replace('"small"', '"${oc.env:HOME}"'), re.escape("'${oc.env:HOME}'")),
        (lambda text: text.replace('"width": 6', '"width": 7'), "does not fit"),
    ],
)
def test_a_models_folder_is_data(app, tmp_path, change, message):
    (tmp_path / "best.npz").write_bytes((STORED / "best.npz").read_bytes())
    (tmp_path / "model.json").write_text(change((STORED / "model.json").read_text()))
    with pytest.raises(SystemExit, match=message):
        app(f"model={tmp_path}", *SCAN)
