"""Import DeepInverse beside a CPU build of torch."""

from types import ModuleType

import torch


def load() -> ModuleType:
    """DeepInverse imports torchvision, whose wheel on PyPI is built for CUDA.

    With a CPU build of torch, that import fails for want of two operators. Tomography uses neither,
    so it is enough to declare them.
    """
    try:
        import torchvision  # noqa: F401
    except RuntimeError:
        for name in ("nms", "qnms"):
            torch.library.define(f"torchvision::{name}", "(Tensor a, Tensor b, float c) -> Tensor")
    import deepinv

    return deepinv
