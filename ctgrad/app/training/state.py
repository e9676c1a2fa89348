"""A training as it stands: the method, how far it has come, and what a checkpoint keeps of it."""

import bisect
import time
from typing import Any

import torch
from torch import Tensor, distributed, nn

from ctgrad.app import methods, model
from ctgrad.app.devices import RANKS
from ctgrad.app.settings import Config
from ctgrad.app.trained import called, takes_operator
from ctgrad.app.training.tasks import Task
from ctgrad.app.training.trainable import bound_by_images, make_trainable
from ctgrad.errors import InputError, check_choice
from ctgrad.geometry.checks import count, number
from ctgrad.learning.batches import Batch
from ctgrad.learning.random_phantoms import generator
from ctgrad.learning.simulated import check_range
from ctgrad.operators.projector import Projector
from ctgrad.solvers.engine.base import MODES, Solver

FORMAT = 1  # of a training's checkpoint
_STEPS = 1000  # unless it is given steps or minutes
# The rate falls at each of these counts of weights. At too high a one, wide layers drift and die.
_SIZES, _RATES = (2000, 400_000), (2e-2, 3e-3, 7e-4)
_SURVEYED = 200  # steps whose scans show what the model is trained for
_KEPT = ("step", "done", "seconds", "history", "best", "conditions")


def checked(keys: Config) -> Config:
    """The keys of `train`, before any time is spent."""
    check_choice("train.optimizer", keys["optimizer"], ("soap", "adam"))
    check_choice("train.precision", keys["precision"], ("32-true", "bf16-mixed", "16-mixed"))
    check_choice("train.differentiate", keys["differentiate"], MODES)
    check_range("train.iterations", keys["iterations"], 1)
    for name in ("minutes", "rate"):
        if keys[name] is not None:
            number(f"train.{name}", keys[name], positive=True)
    if keys["steps"] is not None:
        count("train.steps", keys["steps"])
    count("train.workers", keys["workers"], least=0)
    shares = RANKS * count("train.accumulate", keys["accumulate"])
    if count("train.batch", keys["batch"]) % shares:
        raise InputError(
            f"train.batch={keys['batch']} is the whole batch of a step, which {RANKS} ranks with "
            f"train.accumulate={keys['accumulate']} cannot share. Make it a multiple of {shares}."
        )
    return keys | ({"steps": _STEPS} if keys["steps"] is None is keys["minutes"] else {})


class Training:
    """`done` runs from 0 to 1. `history` has a row for each validation, and `best` indexes it."""

    def __init__(self, config: Config, task: Task, device: torch.device) -> None:
        self.config, self.task, self.seed, keys = config, task, config["seed"], config["train"]
        torch.manual_seed(self.seed)
        A = Projector(task.source.beam, task.source.support, config["backend"])
        self.module: nn.Module = methods.build_module(config, A)
        if keys.get("bound"):
            bound_by_images(self.module, task.batches)
        self.names = make_trainable(self.module, keys)
        self.module.to(device)
        whole = config["train"]["name"] == "supervised" and task.one_geometry
        if not (whole or takes_operator(self.module)):
            raise InputError(
                f"this training changes the views in each step, so {type(self.module).__name__}"
                " must take the projector: define forward(self, y, A)"
            )
        self.solvers = [each for each in self.module.modules() if isinstance(each, Solver)]
        for each in self.solvers:
            each.differentiate = keys["differentiate"]
        self.size = sum(each.numel() for each in self.module.parameters() if each.requires_grad)
        self.keys = keys | {"rate": keys["rate"] or _RATES[bisect.bisect(_SIZES, self.size)]}
        self.step, self.done, self.seconds, self.best = 0, 0.0, 0.0, 0
        self.history: list[dict[str, float]] = []
        self.conditions: model.Ranges = {}
        self.parts: dict[str, Any] = {}  # that have a state dict: the loop adds them
        self.stored: dict[str, Any] | None = None
        self._clock = time.monotonic()
        for batch in task.validation:
            self._survey(batch)

    def __call__(self, y: Tensor, A: Projector) -> Tensor:
        return called(self.module, y, A)

    def loss(self, batch: Batch) -> Tensor:
        if self.step < _SURVEYED:
            self._survey(batch)
        usual, drawn = [each.iterations for each in self.solvers], self.keys["iterations"]
        for each in self.solvers if drawn else ():
            random = generator(self.seed, 3, self.step)
            each.iterations = int(random.integers(drawn[0], drawn[1], endpoint=True))
        try:
            loss = self.task.loss(self, batch, self.step)
        finally:
            for each, iterations in zip(self.solvers, usual, strict=True):
                each.iterations = iterations
        if not loss.requires_grad:
            raise InputError(f"the image does not depend on {', '.join(self.names[:8])}")
        return loss

    def start_clock(self) -> None:
        self._clock = time.monotonic() - self.seconds

    def advance(self, stop: bool) -> bool:
        """Count a step. The ranks agree on the time, and on whether one was asked to `stop`."""
        shared = torch.tensor([time.monotonic() - self._clock, stop], dtype=torch.float64)
        if RANKS > 1:
            distributed.all_reduce(shared, distributed.ReduceOp.MAX)
        self.step, self.seconds = self.step + 1, shared[0].item()
        used = {"steps": self.step, "minutes": self.seconds / 60}
        self.done = min(1.0, max(used[name] / self.keys[name] for name in used if self.keys[name]))
        return bool(shared[1])

    def snapshot(self) -> dict[str, Any]:
        states = {name: each.state_dict() for name, each in self.parts.items()}
        own = {name: getattr(self, name) for name in _KEPT}
        return {"format": FORMAT, "weights": self.module.state_dict(), **states, **own}

    def restore(self, snapshot: dict[str, Any]) -> None:
        if snapshot["format"] > FORMAT:
            raise InputError(f"the checkpoint has format {snapshot['format']}. Upgrade ctgrad.")
        self.module.load_state_dict(snapshot["weights"])
        vars(self).update({name: snapshot[name] for name in _KEPT}, stored=snapshot)

    def _survey(self, batch: Batch) -> None:
        self.conditions = model.widened(self.conditions, batch.sinogram, batch.projector)
