"""The modules that pickles of format 1 name, and where their classes are now."""

import importlib
import sys

_MOVED = {
    "ctgrad": {
        "solvers.base": "solvers.engine.base",
        "solvers.cpls": "hardening.cpls",
        "solvers.fbp": "analytic.fbp",
        "metal.bcmar": "metal.baselines.bcmar",
        "metal.inpainting": "metal.baselines.inpainting",
        "metal.variational": "metal.baselines.variational",
        "metal.poly_mar": "metal.polychromatic.poly_mar",
        "metal.trace": "metal.finding.trace",
    },
    "ctgrad.scans": {"loading": "preprocessing.loading", "center": "calibration.center"},
}


def keep_old_names(package: str) -> None:
    """Let `pickle` find the moved modules of a package that has just been imported."""
    for old, new in _MOVED[package].items():
        sys.modules[f"{package}.{old}"] = importlib.import_module(f"{package}.{new}")
