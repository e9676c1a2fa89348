"""Help, the version, and what a run prints beside its results."""

import subprocess
import sys

import pytest

import ctgrad
from ctgrad.app import manual
from tests.app.folders import QUIET, RUN, SMALL, finish, metrics, start


@pytest.mark.parametrize(
    ("argument", "printed"),
    [
        ("--help", "poly_mar               Metal, with its hardening"),
        ("--version", f"ctgrad {ctgrad.__version__}"),
        ("algo=sirt", "Did you mean algo=sart?"),
        ("algo.strength=2", "Did you mean regularizer.strength?"),
    ],
)
def test_help_and_typing_mistakes_do_not_wait_for_torch(argument, printed, tmp_path):
    command = [sys.executable, "-X", "importtime", RUN, argument]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert printed in done.stdout + done.stderr
    assert "ctgrad.app" in done.stderr
    assert "torch" not in done.stderr.replace("torch_radon", "")


@pytest.mark.parametrize("group", ["algo", "data", "regularizer"])
def test_each_choice_is_described(group):
    firsts = [
        (manual.CONFIGS / group / f"{n}.yaml").read_text("utf-8")[:2] for n in manual.choices(group)
    ]
    assert set(firsts) == {"# "}


def test_a_stop_at_the_limit_says_what_to_do_unless_it_was_asked_for(app, capsys):
    for tol, advice in ((1e-9, True), (0, False)):
        app("algo=pdhg", *SMALL, "algo.iterations=3", f"algo.tol={tol}", into=str(tol))
        assert ("raise algo.iterations" in capsys.readouterr().out) == advice


@pytest.mark.slow
def test_a_closed_pipe_loses_nothing(tmp_path):
    process = start("algo=fbp", *SMALL, *QUIET, "hydra.run.dir=run", cwd=tmp_path)
    process.stdout.close()
    assert process.wait(timeout=120) == 0
    assert metrics(tmp_path / "run")["psnr"] > 15


@pytest.mark.slow
def test_a_first_run_says_that_it_compiles_and_no_library_speaks(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "numba"))
    monkeypatch.setenv("MPLCONFIGDIR", "/dev/null/unwritable")
    printed = finish(start("algo=fbp,cgls", *SMALL, cwd=tmp_path))
    assert printed.count("compiling") == 1
    assert not any(name in printed.lower() for name in ("hydra", "matplotlib"))
