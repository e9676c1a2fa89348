"""When the inner steps of TV and AITV can run in one CPU kernel, and that call."""

from typing import Any

import torch
from torch import Tensor

from ctgrad.geometry import Grid
from ctgrad.hardware import untracked
from ctgrad.operators.differences import Gradient
from ctgrad.parameters import leaves
from ctgrad.regularizers.tv import AITV, TV

_WORTH_IT = 1 << 16  # pixels of one image, from which the kernel pays for its loading


def fused_descent(
    R: Any, target: Tensor, dual: Any, grid: Grid, values: Any, steps: int, in_place: bool
) -> tuple[Tensor, Any] | None:
    """What `Regularized.descend` returns, or None if there is a gradient, a map or a GPU."""
    prior, folded = values.regularizer, values.regularizer.entries.get("folded")
    simple = type(R) is TV or (type(R) is AITV and folded is not None and folded.damping is None)
    if not (simple and target.is_cpu and grid.size >= _WORTH_IT and target.ndim == grid.ndim + 1):
        return None
    bounds = [
        each if each is not None else torch.tensor(end)
        for each, end in ((values.lower, -torch.inf), (values.upper, torch.inf))
    ]
    numbers = [values.primal_step, values.dual_step, *bounds, prior.scaled_weight]
    numbers += [folded.share, folded.rate] if folded else [prior.scaled_weight] * 2
    per_item = all(each.numel() == 1 or each[0].numel() == 1 for each in numbers)
    if not (per_item and all(map(untracked, [target, *numbers, *leaves(dual)]))):
        return None
    from ctgrad.kernels.cpu import total_variation as kernel

    numbers += list(torch.tensor((1.0, *Gradient(grid.spacing).scales)[-3:], dtype=target.dtype))
    constants = torch.stack(
        [each.detach().to(target).flatten().expand(len(target)) for each in numbers], 1
    )
    shape, target = (len(target), *(1, *grid.shape)[-3:]), target.detach().contiguous()
    fields = [
        each if in_place else each.detach().clone(memory_format=torch.contiguous_format)
        for each in leaves(dual)
    ]
    arrays = [each.numpy().reshape(shape[0], grid.ndim, *shape[1:]) for each in fields]
    image, kind = torch.empty_like(target), kernel.DIFFERENCE if folded else int(R.grouped)
    result, wanted = (each.numpy().reshape(shape) for each in (image, target))
    kernel.descend(result, wanted, arrays[0], arrays[-1], constants.numpy(), kind, steps)
    return image, type(dual)(*fields) if folded else fields[0]
