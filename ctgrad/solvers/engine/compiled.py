"""A solver's step as one graph of `torch.compile`, which fuses its elementwise chains."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import torch

from ctgrad.parameters import map_tensors

Step = Callable[[Any, Any], Any]
_OLDEST = (2, 8)  # of torch: before it, compiled steps fail or give other images


class CompiledStep:
    """Falls back, with a warning: from a CUDA graph to fused kernels, and from those to `step`."""

    def __init__(self, step: Step, like: torch.Tensor) -> None:
        self.plain, self.solver = step, step.__self__  # type: ignore[attr-defined]
        # A graph writes over its last results, which a backward pass would still need.
        self.modes = ["reduce-overhead"] if like.is_cuda and not torch.is_grad_enabled() else []
        self.modes.append("default")
        if torch.__version__ < _OLDEST:  # type: ignore[operator]
            self._give_up(f"it needs torch {'.'.join(map(str, _OLDEST))} or later")

    def __call__(self, state: Any, problem: Any) -> Any:
        from torch._dynamo.exc import TorchDynamoException

        if not self.modes:
            return self.plain(state, problem)
        compiled = _compiled(self.plain.__func__, self.modes[0])  # type: ignore[attr-defined]
        try:
            if self.modes[0] == "default":
                return compiled(self.solver, state, problem)
            torch.compiler.cudagraph_mark_step_begin()
            return map_tensors(torch.clone, compiled(self.solver, state, problem))
        except RuntimeError as error:
            cause = " ".join(str(error).split())[:200]
            if self.modes.pop(0) != "default":
                warnings.warn(f"the step runs without a CUDA graph ({cause}).", stacklevel=2)
            elif isinstance(error, TorchDynamoException):
                self._give_up(f"torch.compile failed, and needs a C++ compiler ({cause})")
            else:
                raise
        return self(state, problem)

    def _give_up(self, reason: str) -> None:
        warnings.warn(f"compile=True is ignored, as {reason}.", stacklevel=2)
        self.modes = []


@functools.cache
def _compiled(step: Callable[..., Any], mode: str) -> Callable[..., Any]:
    return torch.compile(step, dynamic=False, mode=mode)
