"""Turn what a caller passed into a plain number, or say what is wrong with it."""

import math
import numbers
from typing import Any

from torch import Tensor, nn

from ctgrad.errors import InputError


def count(name: str, value: Any, least: int = 1) -> int:
    """A whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}; got {value!r}")
    return int(value)


def number(name: str, value: Any, positive: bool = False) -> float:
    """A finite number, above zero if `positive`."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number; got {value!r}")
    if positive and float(value) <= 0:
        raise InputError(f"{name} must be above 0; got {value!r}")
    return float(value)


def is_learnable(value: Any) -> bool:
    """Whether a gradient may be asked for `value`, so that it has to stay the tensor it is."""
    return isinstance(value, nn.Parameter) or (isinstance(value, Tensor) and value.requires_grad)
