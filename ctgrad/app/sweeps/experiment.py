"""A comparison of methods on scans, each method at the best point of its own grid."""

import contextlib
import re
import shlex
from collections.abc import Sequence
from pathlib import Path

from hydra import compose
from hydra.errors import ConfigCompositionException

from ctgrad.app import settings
from ctgrad.app.arguments import OF_SOME_RUNS, batched
from ctgrad.app.runs import summary
from ctgrad.app.runs.folder import RunFolder
from ctgrad.app.settings import GROUPS, Config
from ctgrad.app.sweeps import comparison
from ctgrad.app.sweeps.points import Bench, expand
from ctgrad.app.sweeps.tuning import Tuning
from ctgrad.errors import InputError
from ctgrad.geometry.checks import count


def run(
    config: Config,
    path: Path,
    overrides: Sequence[str],
    stored: bool = False,
    bench: Bench | None = None,
) -> None:
    """`overrides` are the user's own, which apply to every run that has such a key."""
    plan, bench, entries = config["experiment"], bench or Bench(), []
    RunFolder(path, config).check_free()
    overrides = [each for each in overrides if not each.lstrip("+~").startswith("experiment")]
    if stored:
        overrides = [*_stored_overrides(plan, overrides), *overrides]
    config = config | {"experiment": plan | {"overrides": list(overrides)}}
    repeated = [each.partition("=")[0] for each in shlex.split(plan["repeat"] or "")]
    sample = None if plan.get("tune_on") is None else count("experiment.tune_on", plan["tune_on"])
    for (scan, method), each in _runs(plan, overrides).items():
        points = expand(each)
        if config["dry_run"]:
            summary.say([f"{scan}, {method}: {len(points)} solves"])
            continue
        tuning = Tuning(bench, each, repeated, sample)
        tuning.widen(int(plan.get("widen") or 0), kept=[_key(own) for own in overrides])
        best, trial = tuning.best, tuning.finish()
        doubts = tuning.doubts(trial)
        entries.append(comparison.Entry(scan, method, best, trial.repeats, trial.first, doubts))
        score = f"{tuning.metric} {trial.mean(tuning.metric):.4g}"
        summary.say([f"{scan}, {method}: {score} {best}".rstrip()])
        summary.say([f"warning: {scan}, {method}: {doubts}"] * bool(doubts))
    if entries:
        settings.save(config, path / "config.yaml")
        comparison.write(entries, plan, path)


def _stored_overrides(plan: Config, newer: Sequence[str]) -> list[str]:
    """Those of the run that stored this plan. Its keys are data, and must stay so as overrides."""
    if not isinstance(plan.get("overrides"), list):
        raise InputError(
            "this config does not hold the keys that its experiment was run with. Use "
            "experiment=NAME and those keys."
        )
    texts = [*plan["scans"].values(), *plan["methods"].values(), plan["repeat"] or ""]
    for word in map(
        str, [*plan["overrides"], *(w for text in texts for w in shlex.split(str(text)))]
    ):
        key, _, value = word.partition("=")
        elsewhere = _key(word) in GROUPS and not re.fullmatch(r"[\w,]+", value)
        if "${" in word or "hydra" in key or "@" in key or "/" in key or elsewhere:
            raise InputError(f"a stored experiment cannot use {word}")
    return [each for each in plan["overrides"] if _key(each) not in map(_key, newer)]


def _runs(plan: Config, overrides: Sequence[str]) -> dict[tuple[str, str], Config]:
    """The config of each method on each scan."""
    overrides = [o.removeprefix("++") if o[2:].startswith(OF_SOME_RUNS) else o for o in overrides]
    runs = {
        (scan, method): _composed(
            shlex.split(f"{first} {second} {plan['repeat'] or ''}"), overrides
        )
        for scan, first in _chosen(plan, "scans").items()
        for method, second in _chosen(plan, "methods").items()
    }
    for key in map(_key, overrides):
        if key.startswith(OF_SOME_RUNS) and not any(settings.has(r, key) for r in runs.values()):
            raise InputError(f"unknown key {key}: no run of this experiment has it")
    return runs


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

    with contextlib.suppress(ConfigCompositionException):
        config = attempt(overrides)
        if all(settings.has(config, _key(each)) for each in overrides):
            return config
    config = attempt([each for each in overrides if "." not in _key(each)])
    return attempt([each for each in overrides if settings.has(config, _key(each))])


def _key(override: str) -> str:
    return override.partition("=")[0].lstrip("+~").removeprefix("sweep.")
