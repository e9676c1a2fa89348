"""A comparison of methods on scans, each method at the best point of its own grid."""

import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from hydra import compose
from hydra.errors import ConfigCompositionException

from ctgrad.app import comparison, settings, summary
from ctgrad.app.arguments import batched
from ctgrad.app.metrics import sign
from ctgrad.app.outcome import Outcome
from ctgrad.app.points import Bench, expand
from ctgrad.app.report import ranking_metric
from ctgrad.app.settings import Config
from ctgrad.errors import InputError


class _Trial(NamedTuple):
    repeats: list[dict[str, Any]]  # the metrics of each repeat
    first: Outcome


def run(config: Config, path: Path, overrides: Sequence[str]) -> None:
    """`overrides` are the user's own, which apply to every run that has such a key."""
    plan, bench, entries = config["experiment"], Bench(), []
    if (path / "table.csv").exists() and not config["output"]["overwrite"]:
        raise InputError(
            f"{path} holds an earlier result. Choose another hydra.run.dir, or add "
            "output.overwrite=true to replace it."
        )
    overrides = [each for each in overrides if not each.lstrip("+~").startswith("experiment")]
    repeated = [each.partition("=")[0] for each in shlex.split(plan["repeat"] or "")]
    for scan, scan_keys in _chosen(plan, "scans").items():
        for method, method_keys in _chosen(plan, "methods").items():
            keys = shlex.split(f"{scan_keys} {method_keys} {plan['repeat'] or ''}")
            points = expand(_composed(keys, overrides))
            if config["dry_run"]:
                summary.say([f"{scan}, {method}: {len(points)} solves"])
                continue
            asked = points[0][1]["metric"]
            tuned, trial = _best(bench, points, repeated, asked)
            entries.append(comparison.Entry(scan, method, tuned, trial.repeats, trial.first))
            metric = ranking_metric(asked, trial.repeats[0])
            summary.say([f"{scan}, {method}: {metric} {_mean(trial, metric):.4g} {tuned}".rstrip()])
    if entries:
        settings.save(config, path / "config.yaml")
        comparison.write(entries, plan, path)


def _chosen(plan: Config, part: str) -> Config:
    """The scans or the methods: those that `experiment.only` names, if it names any of them."""
    only = plan["only"] if isinstance(plan["only"], list) else [plan["only"]]
    known = [*plan["scans"], *plan["methods"]]
    if unknown := [name for name in only if name not in known]:
        raise InputError(f"experiment.only has {unknown[0]!r}, which is none of {', '.join(known)}")
    return {name: keys for name, keys in plan[part].items() if name in only} or plan[part]


def _composed(keys: list[str], overrides: Sequence[str]) -> Config:
    """The user's overrides take the place of the experiment's own."""

    def attempt(extra: Sequence[str]) -> Config:
        taken = {_key(each) for each in extra}
        kept = [each for each in keys if _key(each) not in taken]
        return settings.plain(compose("config", [*batched(kept), *extra]))

    try:
        return attempt(overrides)
    except ConfigCompositionException:
        config = attempt([each for each in overrides if "." not in _key(each)])
        return attempt([each for each in overrides if settings.has(config, _key(each))])


def _key(override: str) -> str:
    return override.partition("=")[0].lstrip("+~").removeprefix("sweep.")


def _best(
    bench: Bench, points: list[tuple[Config, Config]], repeated: list[str], asked: str
) -> tuple[str, _Trial]:
    trials: dict[str, _Trial] = {}
    failures: dict[str, Exception] = {}
    for index, outcome in bench.solve([each for _, each in points]):
        values = points[index][0].items()
        tuned = " ".join(f"{key}={value}" for key, value in values if key not in repeated)
        if isinstance(outcome, Exception):
            failures[tuned] = outcome
        else:
            trials.setdefault(tuned, _Trial([], outcome)).repeats.append(outcome.metrics())
    trials = {tuned: trial for tuned, trial in trials.items() if tuned not in failures}
    if not trials:
        raise next(iter(failures.values()))
    summary.say([f"left out {tuned}: {error}" for tuned, error in failures.items()])
    metric = ranking_metric(asked, next(iter(trials.values())).repeats[0])
    return min(trials.items(), key=lambda pair: sign(metric) * _mean(pair[1], metric))


def _mean(trial: _Trial, metric: str) -> float:
    return float(np.mean([each[metric] for each in trial.repeats]))
