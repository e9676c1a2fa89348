"""The command that trains the shipped weights, for two steps."""

import subprocess
import sys
from pathlib import Path

import pytest

from ctgrad import weights

SCRIPT = Path(__file__).parents[1] / "scripts/train_priors.py"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fields_of_experts", "learned_pdhg"])
def test_it_makes_a_file_like_the_shipped_one(name, tmp_path):
    keys = "train.steps=2", "train.validate_on=1", "grid.size=24", "output.figure=false"
    subprocess.run(
        [sys.executable, SCRIPT, name, *keys, "--into", tmp_path], cwd=tmp_path, check=True
    )
    made, shipped = (weights.read(each / f"{name}.npz", "") for each in (tmp_path, weights.FOLDER))
    assert {k: v.shape for k, v in made.items()} == {k: v.shape for k, v in shipped.items()}
    assert not any(made[key].equal(shipped[key]) for key in made)  # it started anew
