"""Differentiable CT reconstruction in PyTorch.

The public interface is `__all__` here and in the packages `operators`, `prox`, `physics`,
`phantoms`, `scans`, `published`, `learning` and `metrics`. `__init__.pyi` lists this one's names.
Each is imported on first use, so that the command line starts at once.
"""

import pkgutil
import sys

import lazy_loader

from ctgrad.migrations import MovedModules

__version__ = "0.3.0"

__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
_PACKAGES = {each.name for each in pkgutil.iter_modules(__path__)}
__all__ = [name for name in _names if name not in _PACKAGES]

sys.meta_path.append(MovedModules())
