"""A run's folder. Its files appear whole or not at all, and `metrics.json` comes last."""

import contextlib
import errno
import json
import math
import os
import pickle
import shutil
import sys
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ctgrad.app import settings
from ctgrad.app.settings import FORMAT, Config
from ctgrad.errors import InputError
from ctgrad.scans import atomic

_DERIVED = (
    *(f"reconstruction{suffix}" for suffix in (".tif", ".h5", ".nii.gz", ".dcm")),
    *("materials.npy", "hounsfield.npy", "details.npz", "figure.png"),
)
_RESULTS = ("reconstruction.npy", *_DERIVED, "model.json", "best.npz", "last.npz")


class RunFolder:
    """`checkpoint/` holds what an unfinished run was asked for, and its progress."""

    def __init__(self, path: Path, config: Config) -> None:
        self.path, self.config, self.checkpoint = path, config, path / "checkpoint"
        self.request = settings.fingerprint(config)

    def finished(self) -> dict[str, Any] | None:
        """The metrics, if this very request has been done here."""
        found = read_json(self.path / "metrics.json")
        return (
            found if found.get("request") == self.request and "interrupted" not in found else None
        )

    def check_free(self) -> None:
        """Refuse to replace an input, or, unless told to, the work of another request."""
        self._check_inputs()
        started = read_json(self.checkpoint / "request.json").get("request")
        earlier = any((self.path / n).exists() for n in (*_RESULTS, "metrics.json", "config.yaml"))
        taken = started != self.request and (earlier or self._has_progress())
        if taken and not self.config["output"]["overwrite"]:
            kind = "an earlier result" if started is None else "an unfinished run of other settings"
            raise InputError(
                f"{self.path} holds {kind}. Choose another hydra.run.dir, or add "
                "output.overwrite=true to replace it."
            )

    def claim(self) -> None:
        """Start here, or go on with the same request."""
        self.check_free()
        if self.config["output"]["overwrite"]:
            for stale in (self.checkpoint, self.path / "tensorboard"):
                shutil.rmtree(stale, ignore_errors=True)
        resumable = settings.changed(self.config, {"output.overwrite": False, "resume": True})
        settings.save(resumable, self.checkpoint / "request.yaml")
        write_json(self.checkpoint / "request.json", {"request": self.request})

    def store(self, name: str, contents: dict[str, Any]) -> None:
        with atomic(self.checkpoint / f"{name}.pt") as partial:
            try:
                torch.save(contents, partial)
            except RuntimeError as error:  # this is how torch reports a write that fails
                raise OSError(errno.EIO, "the write failed", str(self.checkpoint)) from error

    def stored(self, name: str) -> dict[str, Any] | None:
        path = self.checkpoint / f"{name}.pt"
        try:
            return torch.load(path, "cpu", weights_only=True) if path.exists() else None
        except (RuntimeError, EOFError, OSError, pickle.UnpicklingError):
            raise InputError(f"{path} is damaged. Delete it to redo that part.") from None

    def save_array(self, name: str, shape: tuple[int, ...], parts: Iterable[np.ndarray]) -> None:
        """Float32 .npy from consecutive parts, of which only one is in memory at a time."""
        with atomic(self.path / name) as partial, partial.open("wb") as file:
            header = {"descr": "<f4", "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
            for part in parts:
                file.write(np.ascontiguousarray(part, "<f4").data)

    def save_image(self, shape: tuple[int, ...], parts: Iterable[np.ndarray]) -> None:
        """`reconstruction.npy`. What was made from an earlier one goes with it."""
        self.save_array("reconstruction.npy", shape, parts)
        self._drop_derived()

    def adopt_image(self, volume: Path) -> None:
        """A finished file becomes `reconstruction.npy`. It stays where it is too, if links work."""
        with atomic(self.path / "reconstruction.npy") as partial:
            try:
                partial.hardlink_to(volume)
            except OSError:
                volume.rename(partial)
        self._drop_derived()

    def _drop_derived(self) -> None:
        slices = self.path.glob("reconstruction.dcm/*.dcm")
        for stale in (*slices, *(self.path / name for name in (*_DERIVED, "metrics.json"))):
            with contextlib.suppress(OSError):
                stale.rmdir() if stale.is_dir() else stale.unlink()

    def finish(self, config: Config, metrics: Mapping[str, Any]) -> None:
        used = settings.changed(config, {"output.overwrite": False, "resume": False})
        settings.save(used, self.path / "config.yaml")
        write_json(self.path / "metrics.json", {**metrics, "request": self.request})
        (self.path / "error.json").unlink(missing_ok=True)
        if "interrupted" not in metrics:
            shutil.rmtree(self.checkpoint, ignore_errors=True)
            for scratch in self.path.glob(".partial-*"):  # of a run that was killed while writing
                shutil.rmtree(scratch, ignore_errors=True)

    def abandon(self) -> None:
        """After an error, leave no checkpoint that holds nothing.

        Beside a half-written result it stays, as it lets the same command finish that.
        """
        begun = any((self.path / name).exists() for name in ("reconstruction.npy", "best.npz"))
        begun = begun and not (self.path / "metrics.json").exists()
        if not (self._has_progress() or begun):
            shutil.rmtree(self.checkpoint, ignore_errors=True)

    def _has_progress(self) -> bool:
        return any(self.checkpoint.glob("*.pt"))

    def _check_inputs(self) -> None:
        outputs = {(self.path / name).resolve() for name in _RESULTS}
        trains = self.config["train"]["name"] != "none"
        for key in ("data.path", "data.reference", *["model", "state_dict"] * trains):
            given = settings.get(self.config, key)
            read = Path(given or "") / "best.npz" if key == "model" else Path(given or "")
            if given is not None and read.resolve() in outputs:
                raise InputError(f"this run would replace its own {key}: change hydra.run.dir")


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Keep other runs out of a folder. The system frees the lock when the process ends."""
    with contextlib.ExitStack() as held:
        try:
            if sys.platform == "win32":
                from filelock import FileLock

                held.enter_context(FileLock(path / ".lock", timeout=0))
            else:
                import fcntl

                folder = os.open(path, os.O_RDONLY)
                held.callback(os.close, folder)
                fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
                held.callback(fcntl.flock, folder, fcntl.LOCK_UN)
        except (BlockingIOError, TimeoutError):
            raise InputError(
                f"another run is writing to {path}. Wait for it, or choose another hydra.run.dir."
            ) from None
        except OSError:  # some network file systems have no locks
            pass
        yield


def read_json(path: Path) -> dict[str, Any]:
    """Empty if there is no such file, or it is not ours."""
    try:
        found = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return {}
    return found if isinstance(found, dict) else {}


def write_json(path: Path, contents: Mapping[str, Any]) -> None:
    """Strict JSON, in which a number that is not finite is null."""
    strict = {
        name: None if isinstance(value, float) and not math.isfinite(value) else value
        for name, value in contents.items()
    }
    settings.write_text(path, json.dumps({"format": FORMAT} | strict, indent=2) + "\n")
