"""Trained weights as `.npz` files, which hold arrays and cannot run code.

This folder has the weights that ctgrad comes with. `docs/priors.md` says how they are trained.
"""

import functools
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import BinaryIO

import numpy as np
import torch
from torch import Tensor, nn

from ctgrad.errors import InputError

FORMAT = 1
FOLDER = Path(__file__).parent
_VERSION = "ctgrad format"  # no name of a state dict has a space
_LARGEST = 1 << 34  # bytes that a file may unpack to


def write(state: Mapping[str, Tensor], file: BinaryIO) -> None:
    arrays = {name: each.detach().cpu().contiguous().numpy() for name, each in state.items()}
    np.savez(file, **{_VERSION: np.array(FORMAT)}, **arrays)  # type: ignore[arg-type]


def read(path: Path, mend: str) -> dict[str, Tensor]:
    """A state dict. `mend` says what to do about a file that is missing or damaged."""
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as stored:
            sizes = [each.file_size for each in zipfile.ZipFile(file).infolist()]
            if sum(sizes) > _LARGEST:
                raise ValueError(f"it unpacks to more than {_LARGEST >> 30} GB")
            state = {name: torch.from_numpy(stored[name]) for name in stored.files}
        version = int(state.pop(_VERSION))
    except FileNotFoundError:
        raise InputError(f"the weights {path} are missing. {mend}") from None
    except (
        OSError,
        EOFError,
        ValueError,
        TypeError,
        KeyError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(f"the weights {path} are damaged ({error}). {mend}") from None
    if version > FORMAT:
        raise InputError(
            f"{path} has format {version}, and this ctgrad reads formats up to {FORMAT}. "
            "Upgrade ctgrad."
        )
    if not all(each.isfinite().all() for each in state.values()):
        raise InputError(f"the weights {path} hold NaN or infinity. {mend}")
    return state


def load_shipped(module: nn.Module, name: str) -> None:
    """Give `module` the weights that ctgrad comes with."""
    path, mend = FOLDER / f"{name}.npz", "Install ctgrad again."
    try:
        module.load_state_dict(_cached(path, mend))
    except RuntimeError:
        raise InputError(f"the weights {path} are of another network. {mend}") from None


_cached = functools.cache(read)
