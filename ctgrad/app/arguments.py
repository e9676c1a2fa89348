"""The command line as users type it, rewritten to what Hydra takes."""

import itertools
import json
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from ctgrad.app import stored
from ctgrad.app.settings import CONFIGS, GROUPS, MOST_POINTS, choices, digest
from ctgrad.errors import InputError

# Keys that an experiment checks itself:
OF_SOME_RUNS = ("algo.", "regularizer.", "data_term.", "operator.", "data.", "noise.")
_PATH_KEYS = (
    *("data.path", "data.flats", "data.darks", "data.reference", "data.key", "algo.metal.outline"),
    *("geometry.angles_file", "geometry.vectors_file", "hydra.run.dir", "hydra.sweep.dir"),
    *("geometry.matrices_file", "data.bad_pixels", "state_dict", "model"),
)
_WITH_VALUE = (
    *("--config-path", "-cp", "--config-name", "-cn", "--config-dir", "-cd"),
    *("--cfg", "-c", "--package", "-p", "--info", "-i"),
)
_ESCAPED = r"\${"
_SWITCHES = {"yes": "true", "on": "true", "no": "false", "off": "false"}


def rewrite(arguments: Sequence[str]) -> list[str]:
    """Quote paths, turn a sweep without `--multirun` into a batch, and expand `resume=FOLDER`."""
    flags, overrides = _split(arguments)
    overrides = [_as_meant(each) for each in overrides]
    trusted = any(each.lower() == "trust=true" for each in overrides)
    overrides = [each for each in overrides if each.lower() not in ("trust=true", "trust=false")]
    multirun = any(flag in ("-m", "--multirun") for flag in flags)
    for each in [each for each in overrides if each.startswith("resume=")]:
        if each.lower() not in ("resume=true", "resume=false"):
            overrides.remove(each)
            own, extra = _resume(Path(each.removeprefix("resume=")).expanduser().absolute())
            flags += own
            overrides += extra
    given = dict(each.partition("=")[::2] for each in overrides)
    if given.get("model", "null") != "null":
        folder = Path(given["model"].strip("'\"")).expanduser()
        overrides = [*stored.of_model(folder, given, trusted), *overrides]
    overrides = [_quoted(each, multirun) for each in overrides]
    if not any(each.startswith("hydra/sweeper=") for each in overrides):
        _check_size(overrides)
    trains = given.get("train", "none") != "none"  # trainings cannot share a batch
    if not multirun and any(_needs_jobs(each, trains) for each in overrides):
        flags, multirun = [*flags, "--multirun"], True
    multirun = multirun or "hydra.mode=MULTIRUN" in overrides
    if multirun and not any(each.startswith("hydra.sweep.dir=") for each in overrides):
        named = [each.partition("=")[2] for each in overrides if each.startswith("hydra.run.dir=")]
        into = named[-1] if named else f"multirun/{digest(overrides)[:8]}"
        overrides.append(f"hydra.sweep.dir={into}")
    overrides = overrides if multirun else batched(overrides)
    if any(re.match("experiment=(?!none$)", each) for each in overrides):
        overrides = [f"++{each}" if each.startswith(OF_SOME_RUNS) else each for each in overrides]
    return [*_with_stored_config(flags, trusted), *overrides]


def _check_size(overrides: Sequence[str]) -> None:
    """Count a sweep's points without making them."""
    points = 1.0
    for each in overrides:
        if re.search(r"(shuffle|sort)\(.*range\(.*\d{6}", each):  # parsing these would expand them
            points = math.inf
        elif (parsed := _parse(each)).is_range_sweep():
            span = parsed.value()
            points *= max(0.0, (span.stop - span.start) / span.step) if span.step else math.inf
        elif parsed.is_choice_sweep() and hasattr(parsed.value(), "list"):
            points *= len(parsed.value().list)
    if points > MOST_POINTS:
        raise InputError(f"a sweep has at most {MOST_POINTS:,} points; this one has {points:,.0f}")


def _with_stored_config(flags: list[str], trusted: bool) -> list[str]:
    named = {"--config-path": "", "--config-name": "config"}
    short, rest, words = {"-cp": "--config-path", "-cn": "--config-name"}, [], iter(flags)
    for word in words:
        if short.get(word, word) in named:
            named[short.get(word, word)] = next(words, "")
        elif word.startswith(("--config-p", "-cp")):  # argparse would take an abbreviation
            raise InputError(f"write {word} in full, as --config-path")
        else:
            rest.append(word)
    folder, name = named.values()
    return [*rest, *stored.opened(Path(folder), name, trusted)] if folder else flags


def batched(overrides: Sequence[str]) -> list[str]:
    """With each sweep, such as `a=1,2` or `a=range(3)`, as a list under the `sweep` key."""
    result = []
    for each in overrides:
        parsed = _parse(each)
        if not parsed.is_sweep_override():
            result.append(each)
            continue
        if not parsed.is_discrete_sweep():
            raise InputError(f"{each} needs a search: add --multirun hydra/sweeper=search")
        values = itertools.islice(parsed.sweep_string_iterator(), MOST_POINTS + 1)
        result.append(f"++sweep.{parsed.key_or_group}=[{','.join(values)}]")
    return result


def values_of(overrides: Sequence[str]) -> dict[str, Any]:
    """A job's overrides by key, as plain values."""
    parsed = [_parse(each) for each in overrides]
    found = {each.key_or_group: each.value() for each in parsed}
    return json.loads(json.dumps(found, default=lambda value: getattr(value, "text", str(value))))


def _split(arguments: Sequence[str]) -> tuple[list[str], list[str]]:
    flags: list[str] = []
    overrides: list[str] = []
    for each in arguments:
        name, equals, value = each.partition("=")
        for part in (name, value) if equals and name in _WITH_VALUE else (each,):
            if flags and flags[-1] in ("--config-path", "-cp"):
                path = Path(part).expanduser().absolute()
                file = [str(path.parent), "--config-name", path.stem]
                flags += file if path.suffix == ".yaml" else [str(path)]
            elif flags and flags[-1] in ("--config-dir", "-cd") and _is_run(Path(part)):
                flags[-1:] = ["--config-path", str(Path(part).absolute())]
            elif part.startswith("-") or (flags and flags[-1] in _WITH_VALUE and "=" not in part):
                flags.append(part)
            else:
                overrides.append(part)
    return flags, overrides


def _as_meant(override: str) -> str:
    """Mend what Hydra would take in another sense: `no` is text to it, and so counts as true."""
    key, equals, value = override.partition("=")
    if key in ("hydra.run.dir", "hydra.sweep.dir") and value.startswith("~/"):
        return f"{key}={Path(value).expanduser()}"
    if key in _PATH_KEYS or not equals:
        return override
    if key == "output.formats" and re.fullmatch(r"[\w,]+", value):
        return f"{key}=[{value}]"
    value = ",".join(_SWITCHES.get(word.lower(), word) for word in value.split(","))
    if key in GROUPS and re.fullmatch(r"null|true|false|[\d.]*", value.lower()):
        raise InputError(f"there is no {override}. Choose from: {', '.join(choices(key))}")
    return f"{key}={value}"


def _is_run(folder: Path) -> bool:
    return (folder / "config.yaml").is_file() and (folder / "metrics.json").is_file()


def _resume(folder: Path) -> tuple[list[str], list[str]]:
    if not (folder / "checkpoint" / "request.yaml").is_file():
        state = "is finished" if _is_run(folder) else "holds no run"
        if (folder / "0").is_dir():
            state = "holds a sweep. Repeat its command, in the same folder"
        raise InputError(f"there is nothing to resume: {folder} {state}")
    flags = ["--config-path", str(folder / "checkpoint"), "--config-name", "request"]
    return flags, [f"hydra.run.dir={folder}"]


def _quoted(override: str, multirun: bool) -> str:
    """A path is taken as it is typed, unless it is in quotes or is a list of files that exist."""
    key, _, value = override.partition("=")
    if key not in _PATH_KEYS or value in ("", "null") or value[0] in "'\"":
        return override
    if "," in value and not Path(value).exists():
        listed = all(Path(each).expanduser().exists() for each in value.split(","))
        if listed or (multirun and key == "data.key"):
            return f"{key}={','.join(map(_in_quotes, value.split(',')))}"
    literal = not key.startswith("hydra.")  # a run folder's name may use ${now:…}
    return f"{key}={_in_quotes(value.replace('${', _ESCAPED) if literal else value)}"


def _in_quotes(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _needs_jobs(override: str, trains: bool) -> bool:
    parsed = _parse(override)
    return parsed.is_sweep_override() and (trains or (CONFIGS / parsed.key_or_group).is_dir())


def _parse(override: str) -> Any:
    try:
        return OverridesParser.create().parse_override(override)
    except HydraException:
        key, equals, value = override.partition("=")
        mend = "Write key=value, with no space around the =."
        if not equals and Path(override).suffix:
            mend = f"To reconstruct a file, write data=file data.path={override}"
        if equals:
            quoted = f'"{key}={_in_quotes(value)}"'
            mend = f"Put text with spaces, commas or brackets in two kinds of quotes: {quoted}"
        raise InputError(f"cannot read the argument {override!r}. {mend}") from None
