"""The steps of a training, which Lightning runs. This is the only file that imports it."""

import contextlib
import logging
import os
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import lightning
import torch
from lightning.pytorch.plugins import environments
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import SIGTERMException
from pytorch_optimizer import SOAP
from torch import Tensor, nn

from ctgrad.app.devices import RANK, RANKS
from ctgrad.app.settings import Config
from ctgrad.app.training.state import Training
from ctgrad.errors import DivergenceError
from ctgrad.learning.batches import Batch
from ctgrad.learning.random_phantoms import generator

_BETAS = 0.9, 0.98
_WARM_UP, _DECAY = 20, 0.7  # steps in which the rate rises, and the last part in which it falls
_LARGEST_GRADIENT = 1.0
_WIDEST = 1024  # SOAP leaves a longer axis of a weight to Adam
_UNTIED = 0.01  # of the sum of the eigenvalues


class _Steps(lightning.LightningModule):
    """`after_step` says whether to stop."""

    def __init__(self, training: Training, after_step: Callable[[float], bool]) -> None:
        super().__init__()
        self.module, self.run, self.after_step = training.module, training, after_step
        self.losses: list[Tensor] = []

    def configure_optimizers(self) -> torch.optim.Optimizer:
        optimizer = _optimizer(self.module, self.run.keys)
        if self.run.stored is not None:
            optimizer.load_state_dict(self.run.stored["optimizer"])
            self.trainer.precision_plugin.load_state_dict(self.run.stored["precision"])
        self.run.parts = {"optimizer": optimizer, "precision": self.trainer.precision_plugin}
        return optimizer

    def transfer_batch_to_device(self, batch: Any, device: torch.device, _: int) -> Batch:
        return self.run.task.batches.finish(batch, device)

    def training_step(self, batch: Batch, _: int) -> Tensor:
        """Dropout and the like draw from the step's own seed, so a resumed run repeats them."""
        run = self.run
        torch.manual_seed(
            int(generator(run.seed, run.step, len(self.losses), RANK).integers(1 << 62))
        )
        loss = run.loss(batch)
        self.losses.append(loss.detach())
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        run = self.run
        gradients = [each.grad for each in self.module.parameters() if each.grad is not None]
        self.loss = self.trainer.strategy.reduce(torch.stack(self.losses).mean()).item()
        scaled = run.keys["precision"] == "16-mixed"  # it skips a step whose gradient overflows
        sums = torch.stack([each.sum() for each in gradients]).sum() if gradients else 0.0
        if not torch.isfinite(torch.as_tensor(self.loss + (0.0 if scaled else sums))):
            raise DivergenceError("the loss or its gradient is NaN or infinite")
        share = min(1.0, (run.step + 1) / _WARM_UP) * min(1.0, 0.01 + (1 - run.done) / _DECAY)
        for group in optimizer.param_groups:
            group["lr"] = run.keys["rate"] * share

    def on_train_batch_end(self, *_: Any) -> None:
        if len(self.losses) == self.run.keys["accumulate"]:
            self.losses.clear()
            self.trainer.should_stop = self.after_step(self.loss)


def fit(training: Training, device: torch.device, after_step: Callable[[float], bool]) -> None:
    """Step until `after_step`, which gets each step's loss, returns True, or a SIGTERM comes."""
    keys, local = training.keys, int(os.environ.get("LOCAL_WORLD_SIZE", RANKS))
    loader = training.task.batches.loader(
        keys["batch"], training.step, keys["accumulate"], RANK, RANKS, keys["workers"]
    )
    where: dict[str, Any] = {
        "devices": 1 if device.type == "cpu" else [device.index],
        "plugins": [environments.LightningEnvironment()],
    }
    if RANKS > 1:
        where = {
            "devices": local,
            "num_nodes": RANKS // local,
            "sync_batchnorm": device.type != "cpu",
        }
        where["plugins"] = [environments.TorchElasticEnvironment()]
        where["strategy"] = DDPStrategy(find_unused_parameters=True)
    with _quiet(), contextlib.suppress(SIGTERMException):
        trainer = lightning.Trainer(
            accelerator=device.type,
            precision=keys["precision"],
            accumulate_grad_batches=keys["accumulate"],
            gradient_clip_val=_LARGEST_GRADIENT,
            max_epochs=-1,
            use_distributed_sampler=False,
            barebones=True,
            **where,
        )
        trainer.fit(_Steps(training, after_step).train(), loader)
    training.module.to(device)


class _SOAP(SOAP):
    """From Vyas et al., "SOAP: improving and stabilizing Shampoo using Adam".

    Its first eigenvectors come from one gradient, so many eigenvalues tie at 0. We break the ties,
    or else rounding would, and the number of ranks would change the weights.
    """

    @staticmethod
    def get_orthogonal_matrix(mat: Any) -> list[Tensor]:
        def untied(m: Tensor) -> Tensor:
            return m + _UNTIED * m.trace() * torch.linspace(1, 0, len(m)).to(m).diag()

        mat = [untied(each) if len(each) else each for each in mat]
        return SOAP.get_orthogonal_matrix(mat)


def _optimizer(module: nn.Module, keys: Config) -> torch.optim.Optimizer:
    weights = [each for each in module.parameters() if each.requires_grad]
    if keys["optimizer"] == "adam":
        return torch.optim.Adam(weights, keys["rate"], _BETAS)
    return _SOAP(weights, keys["rate"], _BETAS, weight_decay=0.0, max_precondition_dim=_WIDEST)


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Lightning's advice is about its own options, which a user of the command has not."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [each.level for each in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        try:
            for each in loggers:
                each.setLevel(logging.ERROR)
            yield
        finally:
            for each, level in zip(loggers, levels, strict=True):
                each.setLevel(level)
