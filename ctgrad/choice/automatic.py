"""The best image that we can stand behind, with nothing to tune."""

import functools
import itertools
import math
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ctgrad.choice.cross_validation import FOLDS, split_views
from ctgrad.choice.sample import middle_slab, overview
from ctgrad.errors import check_choice
from ctgrad.metal.finding.trace import find_metal
from ctgrad.metal.polychromatic.poly_mar import PolyMAR
from ctgrad.operators.fitted import fitted
from ctgrad.operators.per_item import PerItem
from ctgrad.operators.projector import ForwardModel, Projector
from ctgrad.regularizers.experts import FieldsOfExperts
from ctgrad.regularizers.tv import TV
from ctgrad.solvers.engine.base import Solver
from ctgrad.solvers.engine.problem import check_input
from ctgrad.solvers.learned_pdhg import LearnedPDHG
from ctgrad.solvers.pdhg import PDHG
from ctgrad.solvers.tuning.noise_model import ray_variance

METHODS = ("learned_pdhg", "pdhg", "poly_mar")
_FEWEST_VIEWS = 2 * FOLDS  # so that two are left out, whose errors can be compared
# The strengths that suit white noise. Lesions show better a little below the network's own.
_FIRST = {"learned_pdhg": 0.85, "pdhg": 1.0}
_STEP, _MOST_STEPS = 1.6, 6  # between the strengths that are tried, and from the first


class Choice(NamedTuple):
    method: str
    strength: float
    reason: str

    def __str__(self) -> str:
        return f"chose {self.method} at strength {self.strength:g}: {self.reason}"


def reconstruct(y: Tensor, A: nn.Module, *, verbose: bool = True) -> Tensor:
    """Reconstruct by a method and a strength that the scan itself chooses.

    A scan with metal goes to `PolyMAR`. Any other gets `LearnedPDHG` or `PDHG`, at the strength
    that best predicts views which were left out. Each item of a batch has its own choice. The
    image is differentiable in `y`, and the choice is not.

    Args:
        y: line integrals, `(..., views, bins)` or `(..., views, rows, bins)`.
        A: their `Projector`, or any other `LinearOperator`.
        verbose: whether to print each choice, to standard error.

    Returns:
        `(..., H, W)` or `(..., D, H, W)`, in 1/mm.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> y = 0.02 * ctgrad.phantoms.Ellipse((2, 0), (11, 8)).chords(A.beam)
        >>> ctgrad.reconstruct(y, A, verbose=False).shape
        torch.Size([32, 32])
    """
    if isinstance(A, PerItem):
        return A.each(functools.partial(reconstruct, verbose=verbose), y)
    model = fitted(A, y, None)
    check_input("sinogram", y, model.result_shape)
    scans, images = model.folded(y).reshape(-1, *model.sinogram_shape), []
    operator = model.as_projector() or model
    for scan in scans:
        fixed = scan.detach().to(torch.promote_types(y.dtype, torch.float32))
        metal = isinstance(operator, Projector) and has_metal(lambda step: fixed[::step], operator)  # noqa: B023
        choice = FOR_METAL if metal else choose(*_sample(fixed, operator))
        if verbose:
            print(f"ctgrad.reconstruct {choice}", file=sys.stderr)
        images.append(solver_for(choice.method, choice.strength)(scan, operator))
    batch = y.shape[: y.ndim - len(model.result_shape)]
    return (torch.stack(images) if images else y).reshape(*batch, *model.grid.shape)


FOR_METAL = Choice("poly_mar", 1.0, "the scan has metal")


def solver_for(method: str | None = None, strength: float | None = None) -> Solver:
    """The solver of a choice. What is None takes its usual value."""
    method, strength = (
        METHODS[0] if method is None else method,
        1.0 if strength is None else strength,
    )
    check_choice("method", method, METHODS)
    if method == "learned_pdhg":
        return LearnedPDHG(FieldsOfExperts(strength=strength), add_back=True)
    return (PolyMAR if method == "poly_mar" else PDHG)(TV(strength=strength))


@torch.no_grad()
def has_metal(views: Callable[[int], Tensor], A: Projector) -> bool:
    """`views` gives every so many views of one scan."""
    step, coarse = overview(A)
    return bool(find_metal(views(step), coarse).trace.any())


@torch.no_grad()
def choose(
    y: Tensor, A: ForwardModel, method: str | None = None, strength: float | None = None
) -> Choice:
    """For one scan without metal. A `method` or a `strength` that is given is kept."""
    views = A.sinogram_shape[0]
    if views < _FEWEST_VIEWS:
        reason = f"{views} views are too few to leave any out, so it follows the noise"
        return Choice(method or "pdhg", strength or 1.0, reason)
    # The logarithm biases starved rays. Unweighted, they would favour a method that fits that bias.
    trust = split_views(ray_variance(y, A).reciprocal(), A, FOLDS // 2, FOLDS)[1][0]
    (y, A), (unseen, others) = split_views(y, A, FOLDS // 2, FOLDS)

    @functools.cache
    def errors(method: str, strength: float) -> Tensor:
        """The weighted mean squared error of each view that was left out."""
        misfit = others(solver_for(method, strength)(y, A)) - unseen
        return (trust * misfit.square()).flatten(1).mean(1) / trust.mean()

    def walked(method: str, step: float) -> float:
        """From the noise rule's strength, for as long as each step is clearly better."""
        ladder = [float(f"{_FIRST[method] * step**n:.2g}") for n in range(_MOST_STEPS + 1)]
        for here, there in itertools.pairwise(ladder):
            if not _beats(errors(method, there), errors(method, here)):
                return here
        return ladder[-1]

    def best(method: str) -> float:
        """TV may also fall. The network may not: below its first strength it lets noise through."""
        risen = walked(method, _STEP)
        return walked(method, 1 / _STEP) if (method, risen) == ("pdhg", _FIRST["pdhg"]) else risen

    if method is None:
        learned = strength or best("learned_pdhg")
        ratio = learned / _FIRST["learned_pdhg"]
        plain = errors("pdhg", strength or float(f"{ratio:.2g}"))
        method = "pdhg" if _beats(plain, errors("learned_pdhg", learned)) else "learned_pdhg"
    chosen = strength or best(method)
    error = math.sqrt(errors(method, chosen).mean())
    reason = f"it predicts {len(unseen)} left-out views best, with an RMS error of {error:.3g}"
    return Choice(method, chosen, reason)


def _beats(errors: Tensor, others: Tensor) -> bool:
    """By more than the standard error of the difference over the views."""
    gains = others - errors
    return bool(gains.mean() > gains.std() / math.sqrt(len(gains)))


def _sample(y: Tensor, A: Any) -> tuple[Tensor, Any]:
    if not isinstance(A, Projector) or A.grid.ndim == 2:
        return y, A
    slab = middle_slab(A)
    views, rows = slab.views, slab.rows
    return y[views.start : views.stop, rows.start : rows.stop], slab.projector(A)
