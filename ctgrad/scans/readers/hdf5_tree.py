"""The arrays of an HDF5 file, checked for the gaps that HDF5 fills with zeros without a word."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ctgrad.errors import InputError
from ctgrad.scans.readers.stored import Index, Stored, by, field_of, role

_MEND = "Copy the linked files along with it, and keep their names and folders."
_DEPTH = 32
_FEWEST_VIEWS = 16  # fewer numbered arrays are more likely several scans


class Series:
    """Datasets that are stacked along a new first axis."""

    def __init__(self, members: dict[str, Any]) -> None:
        first = next(iter(members.values()))
        self.members, self.attrs = members, first.attrs
        self.shape, self.dtype = (len(members), *first.shape), first.dtype


@dataclass
class Tree:
    """Every numeric dataset of an open file by each of its names, and the links that dangle."""

    path: Path
    datasets: dict[str, Any] = field(default_factory=dict)
    broken: dict[str, str] = field(default_factory=dict)

    @classmethod
    @contextmanager
    def open(cls, path: Path) -> Iterator["Tree"]:
        import h5py

        try:
            file = h5py.File(path, "r")
        except BlockingIOError:
            raise InputError(f"{path} is locked: close the program that writes it") from None
        with file:
            tree = cls(path)
            tree._walk(file["/"], "", set())
            yield tree

    def stored(self, name: str) -> Stored:
        """A dataset that is all there. The file is opened for each read, and not kept open."""
        import h5py

        dataset, path = self.datasets[name], self.path
        members = dataset.members if isinstance(dataset, Series) else {name: dataset}
        for each, member in members.items():
            _check(member, f"{each} in {path}", _DEPTH)
        names = list(members) if isinstance(dataset, Series) else None

        def fetch(index: Index) -> np.ndarray:
            with h5py.File(path, "r") as file:
                if names is None:
                    return file[name][index]
                return np.stack([file[each][index[1:]] for each in names[index[0]]])

        return Stored(path, name, dataset.shape, dataset.dtype, fetch)

    def join_series(self) -> None:
        """Numbered datasets of one shape, such as one for each view, become one array."""
        found: dict[str, dict[str, Any]] = defaultdict(dict)
        for name in sorted(
            self.datasets, key=lambda name: [int(n) for n in re.findall(r"\d+", name)]
        ):
            plain = re.sub(r"[_ -]?\d+", "", re.sub(r"/\d+(?=/|$)", "/frames", name))
            found[plain][name] = self.datasets[name]
        for name, members in found.items():
            alike = len({(each.shape, each.dtype) for each in members.values()}) == 1
            least = 2 if field_of(role(name)) else _FEWEST_VIEWS
            if alike and len(members) >= least and name not in self.datasets:
                self.datasets = {k: v for k, v in self.datasets.items() if k not in members}
                self.datasets[name] = Series(members)

    def why_broken(self, name: str) -> str:
        return f"{name} in {self.path} is a broken link to {self.broken[name]}. {_MEND}"

    def _walk(self, group: Any, prefix: str, seen: set[Any]) -> None:
        import h5py

        seen.add(group)
        for key in group:
            name = f"{prefix}/{key}"
            try:
                item = group[key]
            except (KeyError, OSError, RuntimeError):
                link = group.get(key, getlink=True)
                if isinstance(link, h5py.HardLink):
                    raise
                self.broken[name] = f"{link.path} in {getattr(link, 'filename', 'the same file')}"
                continue
            if isinstance(item, h5py.Group) and item not in seen:
                self._walk(item, name, seen)
            elif isinstance(item, h5py.Dataset) and item.size and item.dtype.kind in "fiub":
                self.datasets[name] = item


def attribute(item: Any, name: str) -> str:
    """An attribute as text; a list is joined by colons."""
    parts = np.ravel(item.attrs.get(name, ""))
    return ":".join(p.decode(errors="replace") if isinstance(p, bytes) else str(p) for p in parts)


def _check(dataset: Any, what: str, depth: int) -> None:
    folder = Path(dataset.file.filename).parent
    if dataset.is_virtual:
        _check_virtual(dataset, what, folder, depth)
        return
    if dataset.external:
        raise InputError(
            f"{what} keeps its numbers in the raw file {dataset.external[0][0]}. Open that file "
            f"with data.shape={list(dataset.shape)} and data.dtype={dataset.dtype.name}."
        )
    written, needed = int(dataset.id.get_storage_size() > 0), 1
    if dataset.chunks:
        written = dataset.id.get_num_chunks()
        needed = math.prod(-(-n // c) for n, c in zip(dataset.shape, dataset.chunks, strict=True))
    if written < needed:
        raise InputError(
            f"{what} claims {by(dataset.shape)} values, but only {written:,} of its {needed:,} "
            "blocks were ever written, and the rest would read as zeros. Was the scan cut short? "
            "Save the part that was measured to a new file."
        )
    _check_filters(dataset, what)


def _check_filters(dataset: Any, what: str) -> None:
    import h5py

    settings = dataset.id.get_create_plist()
    for code, *_ in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            with suppress(ImportError):
                import hdf5plugin  # noqa: F401 (importing it registers its filters)
        if not h5py.h5z.filter_avail(code):
            raise InputError(f"{what} is compressed by HDF5 filter {code}: pip install hdf5plugin")


def _check_virtual(dataset: Any, what: str, folder: Path, depth: int) -> None:
    import h5py

    if not depth:
        raise InputError(f"{what} is a virtual dataset that refers to itself: write it again")
    spans = []
    for source in dataset.virtual_sources():
        name = dataset.file.filename if source.file_name == "." else source.file_name
        places = [Path(name)] if source.file_name == "." else [folder / name, Path(name)]
        place = next((p for p in (*places, folder / Path(name).name) if p.is_file()), None)
        if place is None or (place not in places and not Path(name).is_absolute()):
            raise InputError(f"{what} is a virtual dataset, and {name} is missing. {_MEND}")
        with h5py.File(place, "r") as file:
            inner = file.get(source.dset_name)
            if not isinstance(inner, h5py.Dataset) or _is_short(inner, source):
                raise InputError(
                    f"{what} is a virtual dataset, and {source.dset_name} in {name} is missing or "
                    f"shorter than it should be. {_MEND}"
                )
            _check(inner, f"{source.dset_name} in {place}", depth - 1)
        if not _is_unlimited(source.vspace):
            first, last = source.vspace.get_select_bounds()
            spans.append((first[0], last[0] + 1) if first else (0, 1))
        else:
            spans.append((0, len(dataset)))
    reached, frames = 0, dataset.shape[0] if dataset.shape else 1
    for first, end in sorted(spans):
        reached = max(reached, end) if first <= reached else reached
    if reached < frames:
        raise InputError(
            f"{what} is a virtual dataset with no source for frame {reached}, which would read as "
            "zeros. Was the scan cut short? Save the part that was measured to a new file."
        )


def _is_unlimited(space: Any) -> bool:
    import h5py

    regular = space.get_select_type() == h5py.h5s.SEL_HYPERSLABS and space.is_regular_hyperslab()
    return bool(regular) and any(h5py.h5s.UNLIMITED in n for n in space.get_regular_hyperslab())


def _is_short(inner: Any, source: Any) -> bool:
    import h5py

    if _is_unlimited(source.vspace):
        return False
    if source.src_space.get_select_type() == h5py.h5s.SEL_ALL:
        return bool(inner.size < source.vspace.get_select_npoints())
    last = source.src_space.get_select_bounds()[1]
    return any(end >= size for end, size in zip(last, inner.shape, strict=False))
