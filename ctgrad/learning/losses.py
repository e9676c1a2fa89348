"""Losses for training: against a reference, and from the scan alone."""

from collections.abc import Callable

from torch import Tensor

from ctgrad import metrics
from ctgrad.analytic.fbp import fbp
from ctgrad.choice.cross_validation import split_views
from ctgrad.errors import check_choice
from ctgrad.operators.projector import Projector
from ctgrad.solvers.tuning.statistics import level, ratio

Method = Callable[[Tensor, Projector], Tensor]
SUPERVISED = ("log_mse", "mse", "l1", "ssim")
_EXACT = 1e-4  # of the typical value squared: a smaller error no longer counts in `log_mse`


def supervised_loss(
    image: Tensor, reference: Tensor, kind: str = "log_mse", *, ndim: int = 2
) -> Tensor:
    """The error of each item, in units of its reference's typical value.

    Args:
        image: `(..., H, W)`. The result has the shape of the leading axes.
        reference: the true images.
        kind: `"mse"`, `"l1"`, `"ssim"` for 1 − SSIM, or `"log_mse"`, which raises the mean PSNR and
            so weighs easy and hard scans alike.
        ndim: 3 for volumes `(..., D, H, W)`.

    Example:
        >>> reference = torch.full((8, 8), 0.02)
        >>> ctgrad.learning.supervised_loss(reference + 0.01, reference, "l1")
        tensor(0.5000)
    """
    check_choice("the loss", kind, SUPERVISED)
    if kind == "ssim":
        return 1 - metrics.ssim(image, reference, ndim=ndim)
    image, reference = image.flatten(-ndim), reference.flatten(-ndim)
    typical = ratio(reference.square().sum(-1), reference.abs().sum(-1), 1.0)
    errors = (image - reference) / typical[..., None]
    if kind == "l1":
        return errors.abs().mean(-1)
    squares = errors.square().mean(-1)
    return squares if kind == "mse" else (squares + _EXACT).log()


def noise2inverse_loss(
    method: Method, y: Tensor, A: Projector, fold: int = 0, folds: int = 4
) -> Tensor:
    """How far the image from most views is from the FBP of the rest, for each item.

    From Hendriksen, Pelt and Batenburg, "Noise2Inverse". The two have independent noise, so the
    method cannot gain by keeping any. It needs so many views that the rest leave no streaks.

    Args:
        method: called as `method(y, A)`.
        y: line integrals, `(..., views, bins)` or `(..., views, rows, bins)`.
        A: their `Projector`.
        fold: the first of the views that are left out. Change it from step to step.
        folds: every so many views are left out.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> ctgrad.learning.noise2inverse_loss(ctgrad.fbp, torch.rand(2, 24, 32), A).shape
        torch.Size([2])
    """
    kept, left_out = split_views(y, A, fold, folds)
    return supervised_loss(method(*kept), fbp(*left_out), "mse", ndim=A.grid.ndim)


def left_out_loss(
    method: Method, y: Tensor, A: Projector, fold: int = 0, folds: int = 10
) -> Tensor:
    """The mean squared error with which the image from most views predicts the rest.

    It is in units of a typical line integral, with one value for each item.

    Args:
        method: called as `method(y, A)`.
        y: line integrals, `(..., views, bins)` or `(..., views, rows, bins)`.
        A: their `Projector`.
        fold: the first of the views that are left out. Change it from step to step.
        folds: every so many views are left out.

    Example:
        >>> A = ctgrad.Projector(ctgrad.ParallelBeam(angles=24, bins=32))
        >>> ctgrad.learning.left_out_loss(ctgrad.fbp, torch.rand(2, 24, 32), A).shape
        torch.Size([2])
    """
    kept, (unseen, B) = split_views(y, A, fold, folds)
    errors = (B(method(*kept)) - unseen) / level(y, A)
    return errors.square().flatten(-A.grid.ndim).mean(-1)
