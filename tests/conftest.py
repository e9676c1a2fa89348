"""Fixtures for all tests."""

import gc
import os
from pathlib import Path

import pytest

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers, and what they start, share the cores
    os.environ["OMP_NUM_THREADS"] = "1"


@pytest.fixture(scope="session")
def samples() -> Path:
    """The folder of sample scans, which keep their own licences and are not in the repository."""
    folder = os.environ.get("CTGRAD_SAMPLE_DATA")
    if not folder:
        pytest.skip("CTGRAD_SAMPLE_DATA is not set to the folder of sample scans")
    return Path(folder)


@pytest.fixture
def app(tmp_path, monkeypatch):
    """Run the command line in this process, in an empty folder. Returns the run's folder."""
    from ctgrad.app.cli import main

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")

    def run(*arguments, into="run", figure=False):
        folder = "hydra.sweep.dir" if "-m" in arguments else "hydra.run.dir"
        extra = [f"{folder}={tmp_path / into}"] if into else []
        extra += [] if figure else ["output.figure=false", "output.tensorboard=false"]
        monkeypatch.setattr("sys.argv", ["ctgrad", *extra, *map(str, arguments)])
        try:
            main()
        finally:
            gc.unfreeze()
        return tmp_path / (into or "")

    return run
