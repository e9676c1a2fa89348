"""What each solver would ask of a GPU, counted on a pretend one."""

import functools
import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.pretend_gpu import solvers

# Of an iteration of `solve`, with the cost that it records.
MOST_LAUNCHES = {"FSPDHG": 95, "ADM": 138, "CPLS": 900, "SQS, low rank": 508}
MOST_LAUNCHES |= {"PolyMAR, unsettled": 180, "PolyMAR": 180 + 3 * 11}  # three `sinogram_steps`


@functools.cache
def measured(*flags):
    command = [sys.executable, "-m", "tests.pretend_gpu", *flags]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    return {each["name"]: each for each in map(json.loads, done.stdout.splitlines())}


def test_no_step_reads_from_the_device_and_launches_are_few():
    found = measured(*MOST_LAUNCHES)
    for name, most in MOST_LAUNCHES.items():
        assert most / 2 < sum(found[name]["launches"].values()) <= most, name
        assert (found[name]["reads"], found[name]["error"] < 1e-4) == ({}, True), name


@pytest.mark.slow
def test_every_solver_runs_on_a_device_without_float64():
    found = measured("--no-float64")
    assert set(found) == set(solvers())
    for name, each in found.items():
        assert (each["reads"], each["error"] < (0.05 if name == "CPLS" else 1e-3)) == ({}, True), (
            name
        )
