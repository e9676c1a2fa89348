"""Small quadratic programs over `x ≥ 0, Σ x ≤ 1`, by the active-set method, for a whole batch."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ctgrad.parameters import readable

_DAMPING = 1e-7  # of the Hessian's diagonal: sums of exponentials leave it singular


def active_set_step(x: Tensor, gradient: Tensor, hessian: Tensor, pivots: int = 12) -> Tensor:
    """The feasible point that minimises the quadratic model about `x`, which is `(batch, n)`.

    Each pivot takes Newton's step with the active constraints held. If another constraint blocks
    the step, it joins them; if not, the one with the most negative multiplier leaves. The model
    falls with every pivot, so stopping early still gives a direction of descent.
    """
    # What is left of 1 is one more variable, which turns the last constraint into a bound too.
    spare = 1 - x.sum(1, keepdim=True)
    x = torch.cat([x, torch.where(spare > 1e-12, spare, 0.0)], 1)
    diagonal = hessian.diagonal(0, 1, 2)
    damping = _DAMPING * (pad(diagonal, (0, 1)) + diagonal.amin(1, keepdim=True)) + 1e-30
    gradient, hessian = pad(gradient, (0, 1)), pad(hessian, (0, 1, 0, 1)) + damping.diag_embed()
    free, index = x > 0, torch.arange(x.shape[1], device=x.device)
    done = torch.zeros_like(free[:, :1])
    for _ in range(pivots):
        step, multipliers = _newton(gradient, hessian, free)
        crossing = free & (x + step < 0)
        room = torch.where(crossing, x / torch.where(crossing, -step, 1.0), 1.0)
        length, blocker = room.min(1, keepdim=True)
        blocked = crossing.any(1, keepdim=True) & ~done
        step = torch.where(done, 0.0, length * step)
        free = free & ~(blocked & (index == blocker))
        x = torch.where(free, (x + step).clamp_min(0), 0.0)
        gradient = gradient + (hessian @ step[..., None])[..., 0]
        worst, leaver = torch.where(free, 0.0, multipliers).min(1, keepdim=True)
        done = done | (~blocked & (worst >= 0))
        free = free | (~blocked & ~done & (index == leaver))
        if all_at_no_cost(done):
            break
    return x[:, :-1]


def all_at_no_cost(flags: Tensor) -> bool:
    """Whether a loop may end early. A GPU is not asked: it does the idle work instead."""
    if flags.is_meta:
        return True
    return flags.device.type == "cpu" and readable(flags) and bool(flags.all())


def _newton(gradient: Tensor, hessian: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
    """The step of the free variables that keeps their sum, and the bounds' multipliers after it."""
    on = free.to(gradient.dtype)
    inner = hessian * on[:, :, None] * on[:, None] + (1 - on).diag_embed()
    system = torch.cat([torch.cat([inner, on[:, :, None]], 2), pad(on, (0, 1))[:, None]], 1)
    solution = torch.linalg.solve_ex(system, pad(-gradient * on, (0, 1))[..., None]).result[..., 0]
    step = solution[:, :-1] * on
    return step, gradient + (hessian @ step[..., None])[..., 0] + solution[:, -1:]
