"""The best point of a method's grid, which may grow until that point is off its edges."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ctgrad.app import settings
from ctgrad.app.runs import summary
from ctgrad.app.runs.metrics import sign
from ctgrad.app.runs.outcome import Outcome
from ctgrad.app.settings import Config
from ctgrad.app.sweeps.points import Bench, axes, expand
from ctgrad.app.sweeps.report import ranking_metric

_FLAT = 1e-3  # a relative gain in the metric below this is none
_FLAT_DB = 0.01  # likewise for PSNR


class Trial(NamedTuple):
    repeats: list[dict[str, Any]]  # the metrics of each repeat
    first: Outcome

    def mean(self, metric: str) -> float:
        return float(np.mean([each[metric] for each in self.repeats]))


class Tuning:
    """One method on one scan. Keys in `repeated` are averaged over, and the others are tuned.

    With a `sample`, only so many evenly spread values of each repeated key are solved to tune.
    """

    def __init__(
        self, bench: Bench, config: Config, repeated: Sequence[str], sample: int | None = None
    ) -> None:
        self.bench, self.config, self.repeated = bench, config, repeated
        swept = axes(config)
        self.repeats = {key: values for key, values in swept.items() if key in repeated}
        self.sampled = {
            key: values[:: -(-len(values) // sample)] if sample else values
            for key, values in self.repeats.items()
        }
        self.trials: dict[str, tuple[Config, Trial]] = {}
        self.failures: dict[str, Exception] = {}
        self._solve(self._points(swept | self.sampled, {}))
        if not self.trials:
            raise next(iter(self.failures.values()))
        summary.say([f"left out {name}: {error}" for name, error in self.failures.items()])
        self.metric = ranking_metric(
            config["metric"], next(iter(self.trials.values()))[1].repeats[0]
        )

    @property
    def best(self) -> str:
        """Its overrides."""
        return min(self.trials, key=self._loss)

    def finish(self) -> Trial:
        """The best point's trial, with every repeat."""
        point, trial = self.trials[self.best]
        if self.sampled == self.repeats:
            return trial
        metrics = {}
        for index, outcome in self.bench.solve([c for _, c in self._points(self.repeats, point)]):
            if isinstance(outcome, Exception):
                raise outcome
            metrics[index] = outcome.metrics()
        return Trial([metrics[index] for index in sorted(metrics)], trial.first)

    def widen(self, rounds: int, kept: Sequence[str] = ()) -> None:
        """Try one more value beyond each edge that the best point lies on, but for keys `kept`."""
        for _ in range(rounds):
            beyond = [point for key, point in self._beyond().items() if key not in kept]
            for point in beyond:
                self._solve(self._points(self.sampled, point))

    def doubts(self, trial: Trial) -> str:
        """What keeps the best point's `trial` from being the method's best."""
        found = [f"{key} is at an edge" for key in self._beyond()]
        stops_early = "algo.iterations" in self.trials[self.best][0]
        if self.config["algo"].get("tol") and not stops_early:
            found += ["not converged"] * (not all(r["converged"] for r in trial.repeats))
        return "; ".join(found)

    def _beyond(self) -> dict[str, Config]:
        """For each key at an edge, the next point outward. A limit or a plateau is no edge."""
        best, found = self.trials[self.best][0], {}
        for key, value in best.items():
            if not all(_is_number(point[key]) for point, _ in self.trials.values()):
                continue
            values = sorted({point[key] for point, _ in self.trials.values()})
            if len(values) < 2 or value not in (values[0], values[-1]):
                continue
            inner = values[1] if value == values[0] else values[-2]
            near = min(self._loss(n) for n, (p, _) in self.trials.items() if p[key] == inner)
            flat = _FLAT_DB if self.metric == "psnr" else _FLAT * abs(near)
            point = best | {key: _next(value, inner)}
            if near - self._loss(self.best) > flat and point[key] != value:
                found[key] = point
        return {key: point for key, point in found.items() if _name(point) not in self.failures}

    def _points(self, swept: Config, fixed: Config) -> list[tuple[Config, Config]]:
        config = settings.changed(self.config | {"sweep": {}}, fixed)
        return [(fixed | labels, each) for labels, each in expand(config | {"sweep": swept})]

    def _loss(self, name: str) -> float:
        return sign(self.metric) * self.trials[name][1].mean(self.metric)

    def _solve(self, points: list[tuple[Config, Config]]) -> None:
        for index, outcome in self.bench.solve([config for _, config in points]):
            point = {k: v for k, v in points[index][0].items() if k not in self.repeated}
            if isinstance(outcome, Exception):
                self.failures[_name(point)] = outcome
            else:
                trial = self.trials.setdefault(_name(point), (point, Trial([], outcome)))[1]
                trial.repeats.append(outcome.metrics())
        self.trials = {n: each for n, each in self.trials.items() if n not in self.failures}


def _next(edge: float, inner: float) -> float:
    """The grid goes on by its last ratio, or by its last step if it reaches zero."""
    value = edge * edge / inner if min(edge, inner) > 0 else 2 * edge - inner
    return (
        round(value)
        if isinstance(edge, int) and isinstance(inner, int) and value > 1
        else float(f"{value:.3g}")
    )


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _name(point: Config) -> str:
    return " ".join(f"{key}={value}" for key, value in point.items())
