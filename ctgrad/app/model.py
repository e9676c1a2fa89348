"""A training's folder as a model: its method, its weights, and the scans that it was trained for.

`model.json` and the weights are data. Neither can run code.
"""

import math
from pathlib import Path

import torch
from torch import Tensor, nn

from ctgrad import weights
from ctgrad.app.runs.folder import write_json
from ctgrad.app.settings import Config, get
from ctgrad.app.stored import MODEL_FORMAT, OF_A_METHOD, read_model
from ctgrad.operators.projector import Projector, inner_projector
from ctgrad.scans import atomic
from ctgrad.solvers.tuning import statistics
from ctgrad.solvers.tuning.wedge import missing_wedge

Ranges = dict[str, list[float]]
# What each condition is called, and the factor by which a scan may lie outside its range.
_CONDITIONS = {
    "views": ("{} views", 1.5),
    "arc_deg": ("an arc of {}°", 1.2),
    "pixel_mm": ("pixels of {} mm", 1.5),
    "bin_mm": ("bins of {} mm at the axis", 1.5),
    "attenuation": ("a typical attenuation of {} /mm", 2.0),
    "noise": ("noise of {} in a ray", 2.0),
}


def write(folder: Path, config: Config, module: nn.Module, conditions: Ranges, best: bool) -> None:
    for name in ("last", "best")[: 1 + best]:
        with atomic(folder / f"{name}.npz") as partial, partial.open("wb") as file:
            weights.write(module.state_dict(), file)
    photons = get(config, "train.photons") or get(config, "noise.photons")
    record = {"format": MODEL_FORMAT, "method": {name: config[name] for name in OF_A_METHOD}}
    scans = {name: config[name] for name in ("geometry", "grid")}
    scans |= {"data": config["data"]["name"], "units": "1/mm", "photons": photons}
    write_json(folder / "model.json", record | {"trained_for": scans | {"ranges": conditions}})


def best_weights(folder: Path) -> dict[str, Tensor]:
    return weights.read(folder / "best.npz", "Train again.")


@torch.no_grad()
def widened(ranges: Ranges, y: Tensor, A: Projector) -> Ranges:
    """The least and the greatest of each condition, with those of some more scans."""
    found: Ranges = {
        "views": [A.sinogram_shape[0]],
        "arc_deg": [180 * (1 - missing_wedge(A, y).share.item())],
        "pixel_mm": [A.grid.spacing[-1]],
        "bin_mm": [A.sampling.bin_size],
        "attenuation": statistics.attenuation(y, A).flatten().tolist(),
        "noise": statistics.deviation(y, y, torch.ones_like(y), A).flatten().tolist(),
    }
    return {
        name: [f([*each, *ranges.get(name, ())]) for f in (min, max)]
        for name, each in found.items()
    }


def warnings(config: Config, y: Tensor, operator: nn.Module) -> list[str]:
    """How a run differs from what its model was trained for."""
    record, A = read_model(Path(config["model"])), inner_projector(operator)
    trained, lines = get(record, "trained_for.ranges", {}), []
    for group in ("algo", "regularizer", "data_term"):
        then, now = (get(each, f"{group}.name") for each in (record["method"], config))
        lines += [f"{group}={then}, and this run has {now}"] * (then != now)
    for name, (value, _) in () if A is None else widened({}, y, A).items():
        (text, factor), (low, high) = _CONDITIONS[name], trained.get(name, (0, math.inf))
        if not low / factor <= value <= high * factor:
            usual = " to ".join(dict.fromkeys(f"{each:.3g}" for each in (low, high)))
            lines.append(f"{text.format(usual)}, and this scan has {text.format(f'{value:.4g}')}")
    return [f"warning: the model was trained for {line}" for line in lines]
