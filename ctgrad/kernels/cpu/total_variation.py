"""The inner steps of TV and AITV, each as two passes over the image in place of about twenty.

`Regularized.descend` has the same in torch. An image is a volume of one slice here.
"""

import numpy as np

from ctgrad.kernels.cpu.simd import kernel
from ctgrad.kernels.cpu.threads import portion, share

Array = np.ndarray
BOX, BALL, DIFFERENCE = range(3)  # anisotropic TV, isotropic TV and AITV


def descend(
    image: Array, target: Array, first: Array, second: Array, constants: Array, kind: int,
    steps: int,
) -> None:  # fmt: skip
    """Step the dual variables `(batch, ndim, D, H, W)` in place, and write their image.

    Args:
        second: AITV's q. It is not read for the other kinds.
        constants: for each item the primal and the dual step, the two bounds, λ, AITV's λ α and
            rate, and the scale of the differences along z, y and x.
    """
    lines = image.size // image.shape[-1]
    step = portion(lines, least=-(-(1 << 15) // image.shape[-1]))
    for left in reversed(range(steps + 1)):
        share(
            lambda a, b: _primal(image, target, first, second, constants, kind, a, b), lines, step
        )
        if left:
            share(lambda a, b: _dual(image, first, second, constants, kind, a, b), lines, step)


@kernel
def _primal(
    image: Array, target: Array, first: Array, second: Array, constants: Array, kind: int,
    start: int, stop: int,
) -> None:  # fmt: skip
    _, depth, height, width = image.shape
    ndim, total = first.shape[1], np.zeros(width, image.dtype)
    for line in range(start, stop):
        n, z, y = line // (depth * height), line // height % depth, line % height
        step, _, lower, upper, _, share_, _ = constants[n, :7]
        total[:] = 0
        for part in range(2 if kind == DIFFERENCE else 1):
            field = second[n] if part else first[n]
            scales = constants[n, 7:]
            z_, y_, x_ = (scales[0], scales[1], scales[2])
            if part:
                z_, y_, x_ = z_ * share_, y_ * share_, x_ * share_
            if ndim == 3 and z > 0:
                _add(total, field[0, z - 1, y], z_)
            if ndim == 3 and z < depth - 1:
                _add(total, field[0, z, y], -z_)
            if y > 0:
                _add(total, field[ndim - 2, z, y - 1], y_)
            if y < height - 1:
                _add(total, field[ndim - 2, z, y], -y_)
            _add(total[1:], field[ndim - 1, z, y], x_)
            _add(total[:-1], field[ndim - 1, z, y], -x_)
        given, result = target[n, z, y], image[n, z, y]
        for x in range(width):
            value = given[x] - step * total[x]
            value = lower if value < lower else value  # NaN stays, as in torch
            result[x] = upper if value > upper else value


@kernel
def _dual(
    image: Array, first: Array, second: Array, constants: Array, kind: int, start: int, stop: int
) -> None:
    _, depth, height, width = image.shape
    ndim, one, tiny = first.shape[1], image.dtype.type(1), image.dtype.type(1e-30)
    slope, squares = np.zeros(width, image.dtype), np.zeros(width, image.dtype)
    for line in range(start, stop):
        n, z, y = line // (depth * height), line // height % depth, line % height
        _, step, _, _, weight, _, rate = constants[n, :7]
        here, round_ = image[n, z, y], second[n] if kind == DIFFERENCE else first[n]
        squares[:] = 0
        for axis in range(ndim):
            along, scale = axis + 3 - ndim, constants[n, 10 - ndim + axis]
            ahead = image[n, min(z + (along == 0), depth - 1), min(y + (along == 1), height - 1)]
            ahead = here[1:] if along == 2 else ahead
            slope[-1] = 0
            for x in range(len(ahead)):
                slope[x] = (ahead[x] - here[x]) * scale
            own, turned = first[n, axis, z, y], round_[axis, z, y]
            _add(own, slope, step)
            if kind != BALL:
                for x in range(width):
                    own[x] = min(max(own[x], -weight), weight)
            if kind == DIFFERENCE:
                _add(turned, slope, -rate)
            for x in range(width):
                squares[x] += turned[x] * turned[x]
        if kind != BOX:
            radius = weight if kind == BALL else one
            for x in range(width):
                squares[x] = radius / max(np.sqrt(squares[x]), radius, tiny)
            for axis in range(ndim):
                turned = round_[axis, z, y]
                for x in range(width):
                    turned[x] *= squares[x]


@kernel
def _add(total: Array, line: Array, factor: float) -> None:
    for x in range(len(total)):
        total[x] += factor * line[x]
