"""One run, from its config to the kind of `Run` that carries it out."""

from pathlib import Path
from typing import Any

import torch

from ctgrad.analytic.redundancy import doubt
from ctgrad.app import choosing, methods, model
from ctgrad.app.devices import RANK, joined, pick_device, wait_for_all
from ctgrad.app.runs import outputs, resources, summary
from ctgrad.app.runs.dry_run import dry_run
from ctgrad.app.runs.folder import RunFolder
from ctgrad.app.runs.in_memory import StackRun, WholeRun
from ctgrad.app.runs.streamed import StreamedRun
from ctgrad.app.settings import Config
from ctgrad.app.sources import Source, open_source
from ctgrad.app.trained import describe_weights
from ctgrad.operators.projector import Projector
from ctgrad.solvers.engine.base import Solver


def run(config: Config, path: Path, labels: Config | None = None) -> dict[str, Any]:
    """Reconstruct into the folder `path`, and return the metrics. `labels` are added to them."""
    device = pick_device(config["device"])
    solver = methods.build_solver(config)  # its mistakes show before any data is read
    outputs.formats(config)
    source = open_source(config)
    outputs.check_water(source.config)
    if config["dry_run"]:
        dry_run(source, device, path)
        return {}
    algo, notes = choosing.chosen(config, source, device)
    source.config, source.notes = source.config | {"algo": algo}, source.notes + notes
    streamed = resources.in_slabs(source, device)
    (resources.slabs if streamed else resources.check_memory)(source, device)
    resources.check_disk(source, path)
    with joined(device, path) as path:
        folder = RunFolder(path, config)
        if config["resume"] and (done := folder.finished()):
            summary.say([f"{path} is finished already"] if RANK == 0 else [])
            return done
        if RANK == 0:
            folder.claim()
            summary.say([*summary.describe(source), *_about_weights(solver, source, device)])
            if methods.is_fbp(config) and (why := doubt(Projector(source.beam, source.grid))):
                summary.say([f"warning: {why}. algo=pdhg suits this better than FBP"])
        wait_for_all()
        try:
            if RANK == 0 and choosing.wants_score(config, in_sweep=bool(labels)):
                y, A = choosing.sample(config, source, device)
                (score,) = choosing.scores(methods.build_solver(source.config), y[None], None, A)
                labels = (labels or {}) | {"cross_validation": score}
            kind = StreamedRun if streamed else StackRun if source.slices > 1 else WholeRun
            return kind(source, folder, device).complete(labels or {})
        except BaseException:
            folder.abandon()
            raise


def _about_weights(solver: Solver, source: Source, device: torch.device) -> list[str]:
    config = source.config
    if config["model"] is None:
        return describe_weights(solver, config["state_dict"])
    sample = choosing.sample(config, source, device)
    return [describe_weights(solver, config["model"])[0], *model.warnings(config, *sample)]
