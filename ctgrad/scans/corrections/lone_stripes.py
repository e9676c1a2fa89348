"""Stripes that stand alone, narrow or wide: a step that stays in place, and then one back."""

import torch
from torch import Tensor
from torch.nn import functional

from ctgrad.operators.filters import noise_level
from ctgrad.scans.corrections.lines import running_max, running_median

_PERIODS = 12  # that the scan is cut into
_CLEAR = 7.0  # a stripe's edge, over the roughness of its row
_FAINTEST = 0.003  # of the row's range
_ALIKE = 0.35  # of a height: two that differ by less are the same
_INSIDE = 5  # other edges that may lie between the two of a stripe
_SIGMAS = 5.0  # of the jump with which a partial stripe comes or goes
_ALL_SIGMAS = 12.0  # of all its jumps together
_AT_ONCE = 0.72  # of a jump, from one view to the next


def remove_lone_stripes(y: Tensor, axes: Tensor) -> bool:
    """From `(views, rows, bins)`, in place. Returns whether there were any."""
    if len(y) < 2 * _PERIODS or y.shape[2] < 32:
        return False
    periods = torch.stack([part.mean(0) for part in y.tensor_split(_PERIODS)]).nan_to_num()
    slopes = periods.diff()
    edges = slopes - running_median(slopes, 7)
    faintest = _FAINTEST * (periods.amax((0, 2)) - periods.amin((0, 2)))
    least = torch.maximum(_CLEAR * noise_level(periods.mean(0), 1), faintest)
    steps = _lasting(edges, least, axes)
    y[..., 1:] -= steps.cumsum(1)
    edges -= steps
    both = ((edges[1:] + edges[:-1]) / 2).movedim(1, 0)
    least = torch.maximum(least, _CLEAR * noise_level(both, 2) / 2)
    lines, first, last, height = _pairs(both.flatten(0, 1), least.repeat_interleave(_PERIODS - 1))
    places = torch.stack([lines // (_PERIODS - 1), first, last, height.sign().long()]).unique(dim=1)
    if not places.numel():
        return bool(steps.any())
    heights = _partial(y, *places)
    taken = torch.zeros_like(y[0], dtype=torch.bool)
    found = heights.any(1).nonzero()[:, 0]
    for n in found[
        (places[2] - places[1])[found].argsort(stable=True)
    ].tolist():  # narrow ones first
        row, start, stop, _ = places[:, n].tolist()
        if not taken[row, start : stop + 2].any():
            taken[row, start + 1 : stop + 1] = True
            y[:, row, start + 1 : stop + 1] -= heights[n, :, None]
    return bool(steps.any() or taken.any())


def has_mirror(heights: Tensor, axes: Tensor, reach: int, sign: int = 1) -> Tensor:
    """Whether something of a like height lies across the axis from each bin of `(rows, bins)`."""
    bins = heights.shape[1]
    across = (
        (2 * axes[..., None] + torch.arange(-reach, reach + 1).to(axes)).round().long().flatten(1)
    )
    places = across[:, None] - torch.arange(bins, device=axes.device)[:, None]
    opposite = heights.gather(1, places.clamp(0, bins - 1).flatten(1)).view(places.shape)
    opposite = opposite * ((places >= 0) & (places < bins)) * (sign * heights.sign()[..., None])
    return opposite.amax(-1) > _ALIKE * heights.abs()


def _lasting(edges: Tensor, least: Tensor, axes: Tensor) -> Tensor:
    """The steps `(rows, bins − 1)` of the stripes that are there in nearly every period."""
    steps = edges.median(0).values
    rows, first, last, height = _pairs(steps, least)
    shares = torch.stack([edges[:, rows, at] / steps[rows, at] for at in (first, last)])
    steady = (((shares.mean(0) - 1).abs() < _ALIKE) & (shares.amin(0) > 0.5)).float().mean(0) > 0.8
    mirrored = has_mirror(steps, axes - 0.5, 2, -1)
    height = height * (steady & ~(mirrored[rows, first] & mirrored[rows, last]))
    found, parts = torch.zeros_like(functional.pad(steps, (1, 1))), _with_neighbours(steps)
    for at, sign in ((first, 1), (last, -1)):  # each edge keeps its shape, and the two cancel
        shape = parts[rows, at] / parts[rows, at].sum(1, keepdim=True)
        places = rows[:, None], at[:, None] + torch.arange(3, device=at.device)
        found.index_put_(places, sign * height[:, None] * shape, accumulate=True)
    return found[:, 1:-1]


def _partial(y: Tensor, rows: Tensor, first: Tensor, last: Tensor, sign: Tensor) -> Tensor:
    """`(stripes, views)`: the height of those that come and go at once.

    Both edges then jump alike, and the slopes outside them do not. An object passes gradually.
    """
    places = torch.stack([first, last, first - 1, last + 1]).clamp(0, y.shape[2] - 2)
    slopes = (y[:, rows, places + 1] - y[:, rows, places]).permute(1, 2, 0) * sign[:, None]
    slopes[1] *= -1
    span, level = max(4, len(y) // 50), slopes[:2].mean(0)
    means, squares = (functional.avg_pool1d(each, span, 1) for each in (slopes, slopes.square()))
    jumps = means[..., span:] - means[..., :-span]
    spread = squares - means.square()
    spread = (spread[..., span:] + spread[..., :-span]).mean(0) / 2
    jump, noise = jumps[:2].mean(0), noise_level(slopes, 1).mean(0)[:, None]
    size, error = jump.abs(), noise * (2 / span) ** 0.5
    odd = torch.stack([jumps[0] - jump, *jumps[2:]]).abs().amax(0)
    switches = (size > _SIGMAS * error) & (odd < torch.hypot(_ALIKE * size, error))
    switches &= spread < 1.3 * noise.square() + (_ALIKE / 2 * size).square()
    switches &= level.diff()[:, span - 1 : 1 - span] / jump > _AT_ONCE
    size = size * switches
    switches &= (size == running_max(size, 2 * span + 1)) & (
        size > 0.6 * size.amax(1, keepdim=True)
    )
    # Between two switches it is as the earlier one left it.
    turns = functional.pad(jump.sign() * switches, (span, span - 1)).cumsum(1)
    on = turns > turns.amin(1, keepdim=True)
    height = (size * switches).sum(1) / switches.sum(1)
    contrast = torch.sub(*[level.where(side, torch.nan).nanmedian(1).values for side in (on, ~on)])
    stays = ((contrast / height - 1).abs() < _ALIKE) & ((on.float().mean(1) - 0.5).abs() < 0.4)
    stays &= on.diff().sum(1) == switches.sum(1)
    stays &= (size * switches).sum(1) > _ALL_SIGMAS * error[:, 0]
    return on * ((height + contrast) / 2 * sign).where(stays, 0)[:, None]


def _pairs(steps: Tensor, least: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The line, the two places and the height of each edge and the nearest one that undoes it."""
    parts = _with_neighbours(steps)
    heights = parts.sum(2)
    peaks = (steps.abs() >= parts.abs().amax(2)) & (heights.abs() > least[:, None] / 2)
    peaks[:, 0] = peaks[:, -1] = False
    lines, at = peaks.nonzero(as_tuple=True)
    height, own = heights[lines, at], torch.arange(len(at), device=at.device)[:, None]
    later = (own + torch.arange(1, _INSIDE + 2, device=at.device)).clamp_max(len(at) - 1)
    larger = torch.maximum(height[own].abs(), height[later].abs())
    closes = (lines[later] == lines[own]) & (at[later] - at[own] <= steps.shape[1] / 8 + 1)
    closes &= ((height[own] + height[later]).abs() < 1.5 * _ALIKE * larger) & (
        larger > least[lines[own]]
    )
    opens = closes.any(1).nonzero()[:, 0]
    closer = later[opens, closes[opens].int().argmax(1)]
    width, narrowest = at[closer] - at[opens], torch.full_like(at, steps.shape[1])
    for ends in (opens, closer):  # an edge belongs to one stripe
        narrowest.scatter_reduce_(0, ends, width, "amin")
    kept = (width == narrowest[opens]) & (width == narrowest[closer])
    opens, closer = opens[kept], closer[kept]
    return lines[opens], at[opens], at[closer], (height[opens] - height[closer]) / 2


def _with_neighbours(steps: Tensor) -> Tensor:
    """`(…, 3)`: each step, and those beside it that a blur has taken from it."""
    parts = functional.pad(steps, (1, 1)).unfold(-1, 3, 1)
    return parts * (parts * steps[..., None] > steps[..., None].square() / 4)
