"""Nothing is lost to a second run, a full disk or a mistake in the command."""

import argparse
import csv
import errno
import subprocess
import sys

import numpy as np
import pytest

from ctgrad.app import check
from ctgrad.app.figures import figure
from ctgrad.app.runs.folder import locked
from tests.app.folders import image

TINY = "data=head", "data.metal=none", "grid.size=16", "geometry.angles=12", "geometry.bins=24"
QUICK = (*TINY, "algo=cgls", "algo.iterations=2")


def test_a_folder_in_use_is_refused_and_is_free_once_its_run_is_killed(app, tmp_path):
    (tmp_path / "run").mkdir()
    with locked(tmp_path / "run"), pytest.raises(SystemExit, match="another run is writing"):
        app(*QUICK)
    code = "import fcntl, os; fcntl.flock(os.open('run', 0), fcntl.LOCK_EX)"
    code += "; print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path, **pipes) as other:
        other.stdout.readline()
        with pytest.raises(SystemExit, match="another run is writing"):
            app(*QUICK)
        other.kill()
    assert np.isfinite(image(app(*QUICK))).all()


def test_after_a_full_disk_the_same_command_finishes(app, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(figure, "draw", full)
        with pytest.raises(SystemExit, match="No space left"):
            app(*QUICK, figure=True)
    monkeypatch.setattr(figure, "draw", lambda *_: None)
    assert (app(*QUICK, figure=True) / "metrics.json").exists()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["seed=range(1000000000)"], "at most 10,000 points"),
        (["-m", "seed=range(200)", "noise.photons=range(1000,1200)"], "this one has 40,000"),
        (["algo.iteration=1,2"], "Did you mean algo.iterations"),
        (["metric=pnsr"], "metric must be one of"),
        (["device=meta"], "dry_run=true"),
        (["~seed"], "seed cannot be removed"),
    ],
)
def test_mistakes_end_in_a_line_before_any_solve(app, tmp_path, keys, message):
    with pytest.raises(SystemExit, match=message):
        app(*QUICK, *keys)
    assert not list(tmp_path.rglob("reconstruction.npy"))


def test_a_multirun_lists_only_its_own_jobs(app):
    app("-m", *QUICK, "seed=0,1,2")
    with (app("-m", *QUICK, "seed=0,1") / "sweep.csv").open(encoding="utf-8-sig") as file:
        assert sorted(row["job"] for row in csv.DictReader(file)) == ["0", "1"]


def test_the_command_starts_where_argparse_checks_its_help_at_once(app, monkeypatch):
    """As it does from Python 3.14 on."""
    parser, add = argparse.ArgumentParser, argparse.ArgumentParser.add_argument
    monkeypatch.setattr(
        parser, "_check_help", lambda _, each: "%" in (each.help or ""), raising=False
    )
    monkeypatch.setattr(parser, "add_argument", lambda p, *a, **k: p._check_help(add(p, *a, **k)))
    assert image(app(*QUICK)).shape == (16, 16)


@pytest.mark.slow
def test_the_check_writes_a_report_and_notices_a_wrong_back_end(tmp_path, monkeypatch):
    report = tmp_path / "report.md"
    monkeypatch.setattr("sys.argv", ["ctgrad-check", "--size=16", f"--report={report}"])
    monkeypatch.setattr(check, "_ITERATIONS", 1)
    monkeypatch.setitem(check.LIMITS, False, 1e-9)  # which no other ray model meets
    pytest.importorskip("astra")
    assert check.main() == 1
    rows = [line for line in report.read_text().splitlines() if "| ok" in line or "WRONG" in line]
    assert {"WRONG" in row for row in rows if "astra" not in row} == {False}
    assert any("PolyMAR" in row for row in rows)
