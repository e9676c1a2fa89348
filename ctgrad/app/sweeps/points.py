"""A grid of settings, solved in as few batches as its points allow."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch

from ctgrad.app import choosing, methods, settings
from ctgrad.app.devices import pick_device
from ctgrad.app.runs import summary
from ctgrad.app.runs.outcome import Outcome, solve
from ctgrad.app.runs.resources import batch_size, check_memory
from ctgrad.app.runs.watch import bar
from ctgrad.app.settings import MOST_POINTS, Config
from ctgrad.app.sources import Data, Source, open_source
from ctgrad.errors import FAILURES, InputError
from ctgrad.metal.weighted import for_slices
from ctgrad.operators.projector import Projector

_SCAN = ("data", "geometry", "grid", "noise", "operator", "seed", "device")
_OF_SOLVERS = ("algo.", "regularizer.", "data_term.")


def axes(config: Config) -> dict[str, list[Any]]:
    """The swept keys and their values: those under `sweep`, and lists given for one number."""
    found = dict(settings.flat(config["sweep"]))
    for key, value in settings.flat(config):
        numbers = isinstance(value, list) and all(isinstance(each, int | float) for each in value)
        if (
            numbers
            and key.startswith((*_OF_SOLVERS, "noise.", "seed", "data.phase"))
            and not _own(config, key)
        ):
            found[key] = value
    for key, values in found.items():
        if not isinstance(values, list) or not values:
            raise InputError(f"a sweep over {key} needs a list of values; got {values!r}")
    return found


def expand(config: Config) -> list[tuple[Config, Config]]:
    """Each point of the grid: its values by key, and its whole config."""
    swept = axes(config)
    points = list(itertools.islice(itertools.product(*swept.values()), MOST_POINTS + 1))
    if len(points) > MOST_POINTS:
        raise InputError(f"a sweep has at most {MOST_POINTS:,} points")
    labels = [dict(zip(swept, point, strict=True)) for point in points]
    return [(each, settings.changed(config | {"sweep": {}}, each)) for each in labels]


class Bench:
    """Solves configs. It keeps the latest scans, which the next configs may share."""

    def __init__(self) -> None:
        self._scans: dict[str, tuple[Source, Data]] = {}

    def solve(self, configs: Sequence[Config]) -> Iterator[tuple[int, Outcome | Exception]]:
        """Each config's index and its outcome or failure, batch by batch."""
        swept = _differing(configs)
        groups: dict[str, list[int]] = {}
        for index, config in enumerate(configs):
            try:
                free = (
                    methods.batchable(methods.build_solver(config))
                    if methods.weights_file(config) is None
                    else set()
                )
            except FAILURES as error:
                yield index, error
                continue
            values = {key: settings.get(config, key) for key in swept}
            dose_in_solver = settings.get(config, "data_term.photons", ...) is None
            of_data = ("seed", "data.phase", *([] if dose_in_solver else ["noise."]))
            of_data = of_data[: 0 if methods.is_auto(config) else None]  # each scan chooses alone
            fixed = {
                key: value
                for key, value in values.items()
                if not key.startswith(of_data)
                and not (key in free and isinstance(value, int | float))
            }
            groups.setdefault(settings.digest(fixed), []).append(index)
        for group in groups.values():
            yield from self._batches(group, configs)

    def scan(self, config: Config) -> tuple[Source, Data]:
        """Of a stack, the slice that is shown."""
        method = config["data"]["source"] == "file" and config["algo"]["name"]  # sets the support
        key = settings.digest([method, *(config[name] for name in _SCAN)])
        if key not in self._scans:
            source, device = open_source(config), pick_device(config["device"])
            check_memory(source, device)
            recent = list(self._scans.items())[-batch_size(source, device) :]
            self._scans = dict([*recent, (key, (source, source.load(_shown(source), device)[0]))])
        return self._scans[key]

    def _batches(
        self, group: list[int], configs: Sequence[Config], most: int = MOST_POINTS
    ) -> Iterator[tuple[int, Outcome | Exception]]:
        """A batch that fails is tried again in halves, so that only the culprits are lost."""
        while group:
            batch = group[:1]
            try:
                source, data = self.scan(configs[group[0]])
                batch = group[: min(most, batch_size(source, data.sinogram.device))]
                yield from zip(batch, self._together([configs[n] for n in batch]), strict=True)
            except FAILURES as error:
                if len(batch) == 1:
                    yield batch[0], error
                else:
                    yield from self._batches(batch, configs, -(-len(batch) // 2))
            group = group[len(batch) :]

    def _together(self, configs: Sequence[Config]) -> list[Outcome]:
        source, first = self.scan(configs[0])[0], configs[0]
        columns = {
            key: torch.tensor([settings.get(each, key) for each in configs], dtype=torch.float64)
            for key in _differing(configs)
            if key.startswith(_OF_SOLVERS)
        }
        problems = [self.scan(each)[1] for each in configs]
        device = problems[0].sinogram.device
        algo, notes = choosing.chosen(first, source, device)
        summary.say(notes)
        solver = methods.build_solver(settings.changed(first | {"algo": algo}, columns))
        solver = for_slices(solver, _shown(source), source.slices, source.grid)
        A = Projector(source.beam, source.support, first["backend"])
        operator = methods.build_operator(first, A, device)
        with bar(solver.iterations, f"{first['algo']['name']} × {len(configs)}") as progress:
            outcomes = solve(
                solver, A, operator, problems, lambda at: progress.update(at.iteration - progress.n)
            )
        if choosing.wants_score(first, in_sweep=True):
            y, weights = ([getattr(each, name) for each in problems] for name in Data._fields[:2])
            W = None if weights[0] is None else torch.stack(weights)
            pairs = zip(outcomes, choosing.scores(solver, torch.stack(y), W, operator), strict=True)
            outcomes = [replace(each, cross_validation=score) for each, score in pairs]
        return [each.on(source.grid) for each in outcomes]


def _own(config: Config, key: str) -> bool:
    """Whether a key belongs to a class of the user's, for which a list may be one value."""
    parts = key.split(".")
    above = (".".join([*parts[:n], "_target_"]) for n in range(1, len(parts)))
    return any(settings.get(config, each) for each in above)


def _shown(source: Source) -> range:
    return range(source.shown, source.shown + 1)


def _differing(configs: Sequence[Config]) -> list[str]:
    keys = dict(settings.flat(configs[0])) if configs else {}
    return [k for k, v in keys.items() if any(settings.get(each, k) != v for each in configs)]
