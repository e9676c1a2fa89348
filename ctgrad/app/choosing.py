"""What a run finds out from left-out views: the choice of `algo=auto`, and a sweep's score."""

from typing import Any

import torch
from torch import Tensor

from ctgrad.app import methods
from ctgrad.app.settings import Config
from ctgrad.app.sources import Source
from ctgrad.choice import automatic
from ctgrad.choice.cross_validation import FOLDS, prediction_error, split_views
from ctgrad.choice.sample import middle_slab
from ctgrad.errors import InputError
from ctgrad.operators.fitted import fitted
from ctgrad.operators.projector import Projector
from ctgrad.solvers.engine.base import Solver

_PROBED = 7  # slices of a stack that are searched for metal


def chosen(config: Config, source: Source, device: torch.device) -> tuple[Config, list[str]]:
    """The keys of `algo` with the choices of `algo=auto` filled in, and what to say of them."""
    algo = config["algo"]
    if not methods.is_auto(config) or None not in (algo["method"], algo["strength"]):
        return algo, []
    y, A = sample(config, source, device)
    if algo["method"] == "poly_mar" or (algo["method"] is None and _has_metal(source, A, device)):
        choice = automatic.FOR_METAL._replace(strength=algo["strength"] or 1.0)
    else:
        middle = y[len(y) // 2] if source.energies else y
        choice = automatic.choose(middle, A, algo["method"], algo["strength"])
    return algo | {"method": choice.method, "strength": choice.strength}, [f"auto {choice}"]


def sample(config: Config, source: Source, device: torch.device) -> tuple[Tensor, Any]:
    """A stack's shown slice or a volume's middle slab, and its operator."""
    A = Projector(source.beam, source.support, config["backend"])
    operator = methods.build_operator(config, A, device)
    if A.grid.ndim == 3 and operator is A and not source.energies:
        slab = middle_slab(A)
        return source.load_part(slab.views, slab.rows, 1e8, device), slab.projector(A)
    y = source.load(range(source.shown, source.shown + 1), device)[0].sinogram
    return y, A if operator is A else fitted(operator, y, None)


def wants_score(config: Config, in_sweep: bool) -> bool:
    """By default a sweep gets one if it has no reference, and if its method can leave views out."""
    data = config["data"]
    blind = data["source"] == "file" and not data.get("reference")
    return config["metric"] == "cross_validation" or (
        config["metric"] == "auto" and in_sweep and blind and methods.is_solver(config)
    )


@torch.no_grad()
def scores(solver: Solver, y: Tensor, weights: Tensor | None, A: Any) -> list[float]:
    """The error on left-out views of each scan in a batch, which is solved without them."""
    A = A if isinstance(A, Projector) else fitted(A, y, None)
    if A.sinogram_shape[0] < 2:
        raise InputError("metric=cross_validation needs views to leave out. Use metric=residual.")
    y = y[:, None] if solver.channels and y.ndim == A.grid.ndim + 1 else y
    (kept, part), unseen = split_views(y, A, FOLDS // 2, FOLDS)
    if weights is not None:
        weights = split_views(weights.reshape(y.shape), A, FOLDS // 2, FOLDS)[0][0]
    errors = prediction_error(solver.to(y.device).solve(kept, part, weights).image, *unseen)
    return errors.reshape(len(y), -1).square().mean(1).sqrt().tolist()


def _has_metal(source: Source, sampled: Any, device: torch.device) -> bool:
    if source.config["data"]["source"] == "reconstructed":
        return True
    if not isinstance(sampled, Projector) or source.energies:
        return False
    A = Projector(source.beam, source.support, sampled.backend)
    if A.grid.ndim == 3:
        return automatic.has_metal(lambda step: source.load_sample(step, device), A)
    probed = {source.shown, *range(source.slices)[:: -(-source.slices // _PROBED)]}
    scans = (source.load(range(n, n + 1), device)[0].sinogram for n in sorted(probed))
    return any(automatic.has_metal(lambda step, y=y: y[::step], A) for y in scans)  # type: ignore[misc]
