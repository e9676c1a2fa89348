"""What a trained method is compared with, on the same scans."""

import functools

from torch import Tensor

from ctgrad.analytic.fbp import fbp
from ctgrad.app.runs.metrics import sign
from ctgrad.app.training.tasks import Task
from ctgrad.operators.projector import Projector
from ctgrad.regularizers.tv import TV
from ctgrad.solvers.pdhg import PDHG
from ctgrad.solvers.tuning.noise_model import photon_weights
from ctgrad.solvers.tuning.start import rough_image

_TUNED_ON = 3  # validation scans
_FIRST, _STEP, _MOST_STEPS = 0.35, 2**0.5, 12  # of TV's strength


def measured(task: Task) -> dict[str, tuple[dict[str, float], list[Tensor]]]:
    """The measures and images of FBP with a Hann filter, and of TV at its best on these scans."""

    @functools.cache
    def error(weighted: bool, steps: int) -> float:
        method = functools.partial(_tv, weighted, _FIRST * _STEP**steps)
        return sign(task.metric) * task.validate(method, _TUNED_ON)[0][task.metric]

    weighted, steps = min((True, False), key=lambda each: error(each, 0)), 0
    direction = 1 if error(weighted, 1) < error(weighted, 0) else -1
    while abs(steps) < _MOST_STEPS and error(weighted, steps + direction) < error(weighted, steps):
        steps += direction
    strength = _FIRST * _STEP**steps
    measures, images = task.validate(functools.partial(_tv, weighted, strength))
    tuned = {"strength": strength, "photon_weights": weighted}
    return {"fbp": task.validate(_fbp), "tv": (measures | tuned, images)}


def _fbp(y: Tensor, A: Projector) -> Tensor:
    return rough_image(y, A) if A.sampling.beyond_fbp else fbp(y, A, "hann")


def _tv(weighted: bool, strength: float, y: Tensor, A: Projector) -> Tensor:
    return PDHG(TV(strength=strength))(y, A, photon_weights(y, A) if weighted else None)
