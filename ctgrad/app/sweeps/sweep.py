"""A batched sweep: each point gets a numbered folder, as the jobs of a multirun do."""

import shlex
from pathlib import Path
from typing import Any

from ctgrad.app import methods
from ctgrad.app.devices import pick_device
from ctgrad.app.runs import outputs, summary
from ctgrad.app.runs.dry_run import dry_run
from ctgrad.app.runs.folder import RunFolder, write_json
from ctgrad.app.runs.metrics import sign
from ctgrad.app.settings import Config
from ctgrad.app.sources import open_source
from ctgrad.app.sweeps import report
from ctgrad.app.sweeps.points import Bench, expand
from ctgrad.errors import InputError


def run(config: Config, path: Path, labels: Config | None = None) -> dict[str, Any]:
    """Solve the points that `path` does not hold yet, and return the best one's metrics."""
    try:
        return _run(config, path, labels)
    except KeyboardInterrupt:
        again = f"the same command with {shlex.quote(f'hydra.run.dir={path}')}"
        raise KeyboardInterrupt(f"finished points are kept. To go on, run {again}") from None


def _run(config: Config, path: Path, labels: Config | None) -> dict[str, Any]:
    points, bench = expand(config), Bench()
    outputs.formats(config)
    if config["dry_run"]:
        summary.say([f"a sweep of {len(points)} points, of which this is the first"])
        dry_run(open_source(points[0][1]), pick_device(config["device"]), path)
        return {}
    folders = [RunFolder(path / str(n), each) for n, (_, each) in enumerate(points)]
    redo = config["output"]["overwrite"]
    todo = [n for n, folder in enumerate(folders) if redo or not folder.finished()]
    for n in todo:
        folders[n].check_free()
    summary.say([f"{len(points)} points, of which {len(points) - len(todo)} are finished already"])
    best = None
    for position, outcome in bench.solve([points[n][1] for n in todo]):
        folder, (values, point) = folders[todo[position]], points[todo[position]]
        label = {"overrides": (labels or {}).get("overrides", {}) | values}
        if isinstance(outcome, Exception):
            write_json(folder.path / "error.json", label | {"error": str(outcome)})
            continue
        folder.claim()
        source, metrics = bench.scan(point)[0], label | outcome.metrics()
        if best is None:
            middle = ["the sweep is on the stack's middle slice"] * (source.slices > 1)
            summary.say([*summary.describe(source), *middle])
        image = outcome.report.image.numpy()
        folder.save_image(image.shape, [image])
        outputs.export(folder, source, outcome.data.water)
        used = point | {name: source.config[name] for name in ("data", "geometry", "grid")}
        folder.finish(methods.filled(used, outcome.report.parameters), metrics)
        metric = report.ranking_metric(config["metric"], metrics)
        if best is None or sign(metric) * metrics[metric] < best[0]:
            best = sign(metric) * metrics[metric], folder, outcome
    if best is not None:
        outputs.present(best[1], best[2])
    ranked = report.write(path, config["metric"], [folder.path for folder in folders])
    if not ranked:
        raise InputError("every point of the sweep failed")
    return ranked[0]
