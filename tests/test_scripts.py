"""The examples, at a tiny size."""

import re
import runpy
import sys
from pathlib import Path

import pytest
import torch

SCRIPTS = Path(__file__).parents[1] / "scripts"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a script. Gives the figures that it printed, and the tags that it logged."""

    def run(name, size, steps):
        from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

        options = f"--size {size} --steps {steps} --device cpu --out".split()
        monkeypatch.setattr(sys, "argv", [name, *options, str(tmp_path)])
        monkeypatch.syspath_prepend(SCRIPTS)
        with torch.random.fork_rng():
            runpy.run_path(str(SCRIPTS / name), run_name="__main__")
        printed = re.findall(r"^([\w ]+): (\S+)", capsys.readouterr().out, re.MULTILINE)
        tags = EventAccumulator(str(tmp_path)).Reload().Tags()
        return {key: float(value) for key, value in printed}, {*tags["scalars"], *tags["images"]}

    return run


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "baseline"), [("learn_parameters.py", "default"), ("learn_weights.py", "equal")]
)
def test_a_few_steps_of_training_help_on_unseen_phantoms(run, tmp_path, name, baseline):
    figures, tags = run(name, size=24, steps=5)
    assert figures["learned"] > figures[baseline] + 0.05
    assert {"train/psnr", "unseen/psnr/learned", "unseen/learned"} <= tags
    assert torch.load(tmp_path / "model.pt", weights_only=True)


def test_the_centre_is_recovered(run):
    figures, tags = run("recover_center.py", size=24, steps=25)
    assert figures["error"] < 0.1
    assert {"loss", "fbp"} <= tags
