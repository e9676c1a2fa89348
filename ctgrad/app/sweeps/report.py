"""A sweep's report, from the folders of its jobs: CSV, ranked table, plot and TensorBoard."""

import math
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ctgrad.app.figures import pictures
from ctgrad.app.runs import summary
from ctgrad.app.runs.folder import read_json
from ctgrad.app.runs.metrics import MEASURES, sign
from ctgrad.app.runs.watch import board
from ctgrad.app.settings import write_text
from ctgrad.app.sweeps import tables
from ctgrad.errors import InputError

Job = dict[str, Any]
_PRINTED = 20  # rows


def ranking_metric(asked: str, metrics: Mapping[str, Any]) -> str:
    """`auto` is PSNR, or without a reference the error on left-out views, or else the residual."""
    usual = next((each for each in ("psnr", "cross_validation") if each in metrics), "residual")
    name = usual if asked == "auto" else asked
    if name not in _measures(metrics):
        raise InputError(f"metric must be one of {', '.join(_measures(metrics))}; got {name!r}")
    return name


def check_metric(config: Mapping[str, Any]) -> None:
    """Before any time is spent."""
    data = config["data"]
    blind = data.get("source") in ("file", "reconstructed") and not data.get("reference")
    known = ["auto", "cross_validation", "residual", "seconds", "iterations"]
    known += [] if blind else MEASURES
    if config["metric"] not in known:
        mend = " The others need data.reference." * blind
        raise InputError(
            f"metric must be one of {', '.join(known)}; got {config['metric']!r}.{mend}"
        )


def folders_under(path: Path) -> set[Path]:
    """Those that a job or a point of a sweep has written to."""
    return {file.parent for name in ("metrics", "error") for file in path.rglob(f"{name}.json")}


def write(path: Path, asked: str, folders: Iterable[Path] | None = None) -> list[Job]:
    """Write the report into the sweep's folder. Returns the finished jobs, the best first.

    The jobs are in `folders`, or else in every folder under `path` that a sweep has written to.
    """
    done, failed = _jobs(path, folders)
    if not done and not failed:
        return []
    metric = ranking_metric(asked, done[0]) if done else "psnr"
    done.sort(key=lambda job: math.inf if job.get(metric) is None else sign(metric) * job[metric])
    given = [job["overrides"] for job in done + failed]
    keys = list(dict.fromkeys(key for each in given for key in each))
    keys = [key for key in keys if len({str(each.get(key)) for each in given}) > 1] or keys
    measures = list(dict.fromkeys(name for job in done for name in _measures(job)))
    shown = [name for name in (metric, "ssim", "iterations", "seconds") if name in measures]

    def rows(jobs: list[Job], columns: list[str]) -> list[list[Any]]:
        return [
            [job["job"], *map(job["overrides"].get, keys), *map(job.get, columns)] for job in jobs
        ]

    everything = [*measures, "converged", "error"]
    tables.write_csv(
        path / "sweep.csv", ["job", *keys, *everything], rows(done + failed, everything)
    )
    header, shown = ["job", *keys], list(dict.fromkeys(shown))
    failures = tables.markdown([*header, "error"], rows(failed, ["error"]))
    failures = f"\n{len(failed)} of {len(given)} jobs failed:\n\n{failures}" if failed else ""
    title = f"Ranked by {metric}:\n\n"
    ranked = [
        tables.markdown(header + shown, rows(each, shown)) for each in (done, done[:_PRINTED])
    ]
    write_text(path / "sweep.md", title + ranked[0] + failures)
    if done:
        _plot(done, keys, metric, path / "sweep.png")
        _log(done, keys, path)
    note = "\nThe residual falls as smoothing does, so judge by eye too." * (metric == "residual")
    summary.say([title + ranked[1] + failures + note, f"written to {path}"])
    return done


def _jobs(path: Path, folders: Iterable[Path] | None) -> tuple[list[Job], list[Job]]:
    done, failed = [], []
    if folders is None:
        folders = folders_under(path)
    for folder in sorted(folders, key=lambda each: (len(str(each)), each)):
        error, metrics = read_json(folder / "error.json"), read_json(folder / "metrics.json")
        job = {"job": folder.relative_to(path).as_posix()}
        if "overrides" in error:
            failed.append(job | error)
        elif "seconds" in metrics and "overrides" in metrics:
            done.append(job | metrics)
    return done, failed


def _measures(metrics: Mapping[str, Any]) -> list[str]:
    numbers = [name for name, value in metrics.items() if type(value) in (int, float)]
    return [name for name in numbers if name != "format"]


def _plot(jobs: list[Job], keys: list[str], metric: str, path: Path) -> None:
    """The metric against each key, with a line for each setting of the others if they are few."""
    columns = min(3, max(1, len(keys)))
    figure, cells = pictures.canvas(
        max(1, -(-len(keys) // 3)), columns, f"{metric} by setting", 4.6
    )
    for index, key in enumerate(keys):
        axes, lines = figure.add_subplot(cells[index]), dict[str, list[tuple[Any, float]]]()
        values = [job["overrides"].get(key) for job in jobs]
        numeric = all(type(value) in (int, float) for value in values)
        for job, value in zip(jobs, values, strict=True):
            others = ", ".join(f"{k}={job['overrides'].get(k)}" for k in keys if k != key)
            point = (value if numeric else _text(value), job.get(metric) or math.nan)
            lines.setdefault(others, []).append(point)
        for label, line in lines.items():
            style = "o-" if numeric else "o"
            axes.plot(*zip(*sorted(line), strict=True), style, markersize=4, label=_text(label))
        if numeric and min(values) > 0 and max(values) >= 8 * min(values):
            axes.set_xscale("log")
        ticks = sorted(set(values)) if numeric else []
        if 0 < len(ticks) <= (7 if axes.get_xscale() == "log" else 2):
            axes.set_xticks(ticks, [f"{tick:.3g}" for tick in ticks])
            axes.minorticks_off()
        axes.set(xlabel=_text(key), ylabel=metric)
        axes.grid(alpha=0.3)
        if 1 < len(lines) <= 10:
            axes.legend(fontsize=7)
    pictures.save(figure, path)


def _text(value: Any) -> str:
    return str(value)[-60:].replace("$", r"\$")


def _log(jobs: list[Job], keys: list[str], path: Path) -> None:
    shutil.rmtree(path / "tensorboard" / "sweep", ignore_errors=True)
    with board(path) as writer:
        for job in jobs:
            values = {key: job["overrides"].get(key) for key in keys}
            values = {k: v if isinstance(v, int | float) else str(v) for k, v in values.items()}
            measures = {f"sweep/{name}": job[name] for name in _measures(job)}
            writer.add_hparams(values, measures, run_name=f"sweep/{job['job']}")
