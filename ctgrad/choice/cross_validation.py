"""Judge a method without a reference, by how well it predicts views that it has not seen."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ctgrad.errors import InputError
from ctgrad.geometry.checks import count
from ctgrad.operators.linear import check_tensor

Scan = tuple[Tensor, Any]
FOLDS = 10


def left_out_views(views: int, fold: int, folds: int) -> Tensor:
    """A mask of every so many views. A scan with fewer leaves out one."""
    if views < 2:
        raise InputError("a scan of one view has none to leave out")
    folds = min(count("folds", folds, least=2), views)
    return torch.arange(views) % folds == count("fold", fold, least=0) % folds


def split_views(y: Tensor, A: Any, fold: int, folds: int) -> tuple[Scan, Scan]:
    """The scan without every so many views, and the scan of those views."""
    check_tensor("sinogram", y, A.sinogram_shape)
    out, axis = left_out_views(A.sinogram_shape[0], fold, folds), -len(A.sinogram_shape)
    kept, unseen = ((~out).nonzero()[:, 0], out.nonzero()[:, 0])
    return (y.index_select(axis, kept.to(y.device)), A[kept]), (
        y.index_select(axis, unseen.to(y.device)),
        A[unseen],
    )


def prediction_error(image: Tensor, y: Tensor, A: Any) -> Tensor:
    """The root of the mean squared error of each image's projection."""
    return (A(image) - y).square().flatten(-len(A.sinogram_shape)).mean(-1).sqrt()


def cross_validation(
    method: Callable[[Tensor, Any], Tensor], y: Tensor, A: Any, folds: int = FOLDS
) -> Tensor:
    """The RMS error with which `method` predicts some views from the others. Lower is better.

    It needs no reference. A solver whose parameter holds several values gets one score for each.

    Args:
        method: called as `method(y, A)`.
        y: line integrals, `(..., views, bins)` or `(..., views, rows, bins)`.
        A: their `Projector`.
        folds: every so many views are left out.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> y = 0.02 * ctgrad.phantoms.Ellipse((2, 0), (11, 8)).chords(A.beam)
        >>> trials = ctgrad.PDHG(ctgrad.TV(strength=torch.tensor([1.0, 30.0])), iterations=30)
        >>> int(ctgrad.cross_validation(trials, y, A).argmin())
        0
    """
    kept, unseen = split_views(y, A, folds // 2, folds)
    return prediction_error(method(*kept), *unseen)
