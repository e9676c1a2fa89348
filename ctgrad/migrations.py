"""Everything that lets what earlier releases stored open today: pickles, snapshots and configs.

`tests/format_1` and `tests/snapshots` hold an example of each format.
"""

import copy
import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Pickles name the module of each class. These are where those of earlier releases are now.
_MOVED = {
    "ctgrad.solvers.base": "ctgrad.solvers.engine.base",
    "ctgrad.solvers.cpls": "ctgrad.hardening.cpls",
    "ctgrad.solvers.fbp": "ctgrad.analytic.fbp",
    "ctgrad.metal.bcmar": "ctgrad.metal.baselines.bcmar",
    "ctgrad.metal.inpainting": "ctgrad.metal.baselines.inpainting",
    "ctgrad.metal.variational": "ctgrad.metal.baselines.variational",
    "ctgrad.metal.poly_mar": "ctgrad.metal.polychromatic.poly_mar",
    "ctgrad.metal.trace": "ctgrad.metal.finding.trace",
    "ctgrad.scans.center": "ctgrad.scans.corrections.center",
    "ctgrad.scans.preprocessing": "ctgrad.scans.settings",
    "ctgrad.scans.preprocessing.settings": "ctgrad.scans.settings",
    "ctgrad.scans.preprocessing.loading": "ctgrad.scans.loading",
}
# By class, the parameters that a pickle of format 1 lacks, at the values that it was trained with.
_PARAMETERS: dict[str, dict[str, tuple[str, Any]]] = {
    "MetalMasks": {"outline": ("at least 0", None), "margin": ("at least 0", 0.0)},
    "PlugAndPlay": {"sigma": ("above 0", None)},
    "PolyMAR": {"texture": ("from 0 to 1", 0.0)},
}
_ATTRIBUTES: dict[str, dict[str, Any]] = {
    "MetalMasks": {"method": "auto"},
    "PlugAndPlay": {"sigma_name": ""},
    "PolyMAR": {"view_step": 1, "sinogram_steps": 0},
}
# Keys that an earlier release's configs lack, at the values that change nothing:
ADDED_KEYS: dict[str, Any] = {
    "operator": {"_target_": None},
    "data_term": {"name": "least_squares", "class": "LeastSquares"},
    "train": {"name": "none"},
    **dict.fromkeys(("state_dict", "weights", "model", "grid.center")),
    "compile": False,
}
# Likewise, of groups that only some choices have:
NEUTRAL_KEYS: dict[str, Any] = {
    **dict.fromkeys(("data.scatter", "data.bowtie", "data.focal_spot", "data.detector_blur"), 0.0),
    **dict.fromkeys(("data.slice", "algo.data_weight")),
    "algo.method": "auto",
    **{f"algo.{name}": value for name, value in _ATTRIBUTES["PolyMAR"].items()},
}
# Likewise, of `data=file` alone:
NEUTRAL_FILE_KEYS: dict[str, Any] = {
    **dict.fromkeys(
        ("data.bad_pixels", "data.unwrap", "data.check_counts", "data.check_angles"), "auto"
    ),
    **dict.fromkeys(("data.distance", "data.energy")),
    "data.delta_beta": False,
}
# Corrections of a measured scan. An earlier release's configs get null, which turns them off.
ADDED_CORRECTIONS = (
    *("skip_views", "exposure", "zingers", "drift", "hardening"),
    *("fix_layout", "fix_angles", "align", "lean_deg", "truncated"),
)


class MovedModules:
    """An import hook that gives `pickle` the module that has taken an old one's place."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in _MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        moved = importlib.import_module(_MOVED[module.__name__])
        vars(module).update({name: each for name, each in vars(moved).items() if name[:2] != "__"})


def upgrade(unpickled: Any) -> None:
    """Give an object what its class has gained since it was stored."""
    state, kinds = vars(unpickled), _kinds(unpickled)
    for kind in kinds:
        state.update({k: v for k, v in _ATTRIBUTES.get(kind, {}).items() if k not in state})
        for name, (allowed, value) in _PARAMETERS.get(kind, {}).items():
            if name not in unpickled.declared:
                unpickled.declare(allowed, **{name: value})
    if {"Regularized", "SQS"} & {*kinds} and not hasattr(unpickled, "data_term"):
        unpickled.data_term = sys.modules["ctgrad"].LeastSquares()
    if "Projector" in kinds and "sampling" not in state:
        unpickled.lay_out()
    if "Grid" in kinds:
        state.setdefault("center", (0.0,) * len(state["shape"]))


def upgraded_state(solver: Any, tensors: list[Any], format: int, fresh: list[Any]) -> list[Any]:
    """Today's state of a solver, from the tensors of a snapshot. `fresh` is its first state."""
    if "PolyMAR" in _kinds(solver):
        last = tensors[-1]
        warm_up, misfit = last.new_ones(last.shape), last.new_zeros(len(last))
        tensors = [*tensors, *[warm_up, misfit][format - 1 :]]
    if "PolyMAR" in _kinds(solver) and format < 4 and tensors[1].ndim > 1:  # it had every view
        step = max(1, round(tensors[1].shape[1] / fresh[1].shape[1]))
        tensors[1:5] = [each[:, ::step] for each in tensors[1:5]]
    return tensors


def upgraded_config(config: dict[str, Any]) -> dict[str, Any]:
    """With the keys that have been added since it was stored."""
    config = copy.deepcopy(config)
    grid, data, algo = (config.get(name) for name in ("grid", "data", "algo"))
    if isinstance(algo, dict) and algo.get("class") == "PolyMAR":
        config["algo"] = _ATTRIBUTES["PolyMAR"] | algo
    if isinstance(grid, dict):
        size = grid.get("size")
        grid.setdefault("center", [0.0] * len(size) if isinstance(size, list) else None)
    if isinstance(data, dict) and data.get("source") == "file":
        data |= {name: None for name in ADDED_CORRECTIONS if name not in data}
    added = {name: value for name, value in ADDED_KEYS.items() if "." not in name}
    return config | copy.deepcopy({k: v for k, v in added.items() if k not in config})


def _kinds(instance: Any) -> list[str]:
    return [
        each.__name__ for each in type(instance).__mro__ if each.__module__.startswith("ctgrad.")
    ]
