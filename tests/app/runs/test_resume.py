"""A run that is stopped loses nothing."""

import random
import signal
import time

import numpy as np
import pytest

from ctgrad.app.runs import in_memory
from tests.app.folders import QUIET, SMALL, image, metrics, stack, start
from tests.marks import slow

LONG = (*SMALL, "algo.iterations=400", "algo.tol=0")


@pytest.mark.parametrize("number", [slow(signal.SIGTERM), signal.SIGKILL])
def test_a_killed_run_resumes_to_the_same_image(app, tmp_path, number):
    run = tmp_path / "stopped"
    often = "output.checkpoint_seconds=0.05"
    process = start(*LONG, *QUIET, often, f"hydra.run.dir={run}", cwd=tmp_path)
    while process.poll() is None and not list(run.glob("checkpoint/*.pt")):
        time.sleep(0.01)
    time.sleep(random.Random(number).uniform(0, 0.1))
    process.send_signal(number)
    printed = process.communicate(timeout=60)[0]
    assert process.returncode in (-signal.SIGKILL, 128 + signal.SIGTERM), printed
    if number == signal.SIGTERM:
        assert "resume=" in printed
        assert metrics(run)["interrupted"]
        assert image(run).max() > 0.02
    app(f"resume={run}", into=None)
    np.testing.assert_array_equal(image(run), image(app(*LONG)))
    assert metrics(run)["iterations"] == 400
    assert not (run / "checkpoint").exists()


def test_a_stack_goes_on_with_the_slabs_that_are_left(app, tmp_path, monkeypatch):
    keys = (*stack(tmp_path, 20), "algo=pdhg", "algo.iterations=10")
    solve, solved = in_memory.solve, []

    def interrupt_the_second(*arguments):
        solved.append(len(arguments[3]))
        if len(solved) == 2:
            signal.raise_signal(signal.SIGINT)
        return solve(*arguments)

    monkeypatch.setattr(in_memory, "solve", interrupt_the_second)
    with pytest.raises(SystemExit, match="130"):
        app(*keys)
    with pytest.raises(SystemExit, match="unfinished run of other settings"):
        app(*keys, "regularizer.strength=2")
    run = app(*keys)
    assert solved == [8, 8, 8, 4]
    np.testing.assert_array_equal(image(run), image(app(*keys, into="whole")))
