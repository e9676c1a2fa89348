"""Scan geometries. Lengths are in mm and angles in radians.

At angle θ the source is at `source_to_axis · (sin θ, −cos θ)`, the bin index grows along
`(cos θ, sin θ)`, and the row index along z. Any length or angle may be a tensor that requires a
gradient; the beam then keeps that very tensor.
"""

import copy
import math
import numbers
import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from ctgrad.errors import InputError
from ctgrad.geometry.checks import count, is_learnable, looks_like_degrees, number
from ctgrad.geometry.grid import Grid
from ctgrad.geometry.rays import Kind, cross, norm, ray_frames, rays

Scalar = float | Tensor


@dataclass(frozen=True, eq=False, repr=False)
class Beam(ABC):
    """What every geometry offers: its sinogram's shape, its vectors, and slicing by view."""

    _per_view: ClassVar[str]  # the field that holds one entry for each view

    @property
    @abstractmethod
    def kind(self) -> Kind:
        """How rays follow from the vectors: `"parallel"`, `"flat"` or `"curved"`."""

    @abstractmethod
    def to_vectors(self) -> Tensor:
        """Float64 `(views, 3, 2)` or `(views, 4, 3)`, laid out as in `VectorBeam`."""

    @property
    def views(self) -> int:
        return len(getattr(self, self._per_view))

    @property
    def detector(self) -> tuple[int, ...]:
        """`(bins,)` or `(rows, bins)`."""
        rows, bins = vars(self).get("rows"), vars(self)["bins"]
        return (bins,) if rows is None else (rows, bins)

    @property
    def shape(self) -> tuple[int, ...]:
        """The sinogram's shape."""
        return (self.views, *self.detector)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def rays(self) -> tuple[Tensor, Tensor]:
        """A point on each ray and its unit direction, both `(*shape, ndim)`."""
        origin, direction = rays(ray_frames(self.to_vectors(), self.kind), self.kind, self.detector)
        return origin, direction / norm(direction)

    def span(self) -> float:
        """The angle about z from the first view to the last, over all turns."""
        if "angles" in vars(self):
            return float(np.ptp(vars(self)["angles"].detach().cpu().numpy()))
        x, y = self.to_vectors().detach()[:, 0, :2].T.numpy()
        return float(np.ptp(np.unwrap(np.arctan2(y, x))))

    def resolution(self) -> tuple[float, ...]:
        """The size of a bin (and of a row) as it appears at the axis."""
        vectors = self.to_vectors().detach()
        source, centre, pitch = vectors[:, 0], vectors[:, 1], vectors[:, 2:].norm(dim=-1)
        zoom = vectors.new_ones(())
        if self.kind == "flat":
            zoom = (cross(vectors[:, 2], centre - source) / cross(vectors[:, 2], source)).abs()
        elif self.kind == "curved":
            zoom = (norm((centre - source)[:, :2]) / norm(source[:, :2]))[:, 0]
        sizes = (pitch / zoom.nan_to_num(1.0, 1.0).clamp_min(1e-3)[..., None]).median(0).values
        return tuple(float(f"{size:.12g}") for size in sizes.tolist())

    def default_grid(self) -> Grid:
        """The field of view at the detector's resolution."""
        vectors, spacing = self.to_vectors().detach(), self.resolution()
        source, centre = vectors[:, 0], vectors[:, 1]
        origin, direction = rays(ray_frames(vectors, self.kind), self.kind, self.detector, "edges")
        origin, direction = origin[..., :2], direction[..., :2]
        reach = (cross(origin, direction) / direction.norm(dim=-1)).abs().flatten(1).amax(1)
        size = max(1, round(2 * reach.median().item() / spacing[0]))
        if self.ndim == 2:
            return Grid((size, size), spacing[0])
        height = torch.lerp(source[:, 2], centre[:, 2], spacing[1] / vectors[:, 3].norm(dim=-1))
        height = centre[:, 2] if self.kind == "parallel" else height
        depth = self.detector[0] + round(2 * height.abs().max().item() / spacing[1])
        return Grid((depth, size, size), (spacing[1], spacing[0], spacing[0]))

    def __getitem__(self, views: Any) -> Self:
        """The same scanner with some of the views: `beam[::4]`, `beam[[0, 5]]`."""
        entries = getattr(self, self._per_view)
        chosen = torch.from_numpy(np.array(np.arange(self.views)[views])).reshape(-1)
        if not len(chosen):
            raise InputError(f"{views!r} selects none of the {self.views} views")
        return self.replaced(**{self._per_view: entries[chosen]})

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Beam) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        shown = [
            f"{field.name}={self._show(field.name)}"
            for field in fields(self)
            if self._show(field.name) != repr(field.default)
        ]
        return f"{type(self).__name__}({', '.join(shown)})"

    def _show(self, name: str) -> str:
        value = getattr(self, name)
        return repr(value.tolist() if isinstance(value, Tensor) else value)

    def _key(self) -> tuple[Any, ...]:
        return (self.kind, self.detector, (self.to_vectors().detach() + 0.0).numpy().tobytes())

    def along(self, vectors: Tensor, bins: int) -> "VectorBeam":
        """A beam of this kind and with these rows, along other vectors."""
        rows = self.detector[0] if self.ndim == 3 else None
        return VectorBeam(vectors, bins, rows, self.kind == "parallel", self.kind == "curved")

    def replaced(self, **values: Any) -> Self:
        """A copy with some fields replaced by values that need no checking."""
        other = copy.copy(self)
        vars(other).update(values)
        return other

    def _settle(self, name: str, default: Scalar | None = None, positive: bool = False) -> float:
        """Check a length or an angle, and fill in its default."""
        value = default if getattr(self, name) is None else getattr(self, name)
        checked = number(name, value, positive)
        vars(self)[name] = value if is_learnable(value) else checked
        return checked

    def _settle_array(self, name: str) -> Tensor:
        value = getattr(self, name)
        if not is_learnable(value):
            try:
                value = value.tolist() if isinstance(value, Tensor) else value
                value = torch.from_numpy(np.array(value, dtype=np.float64))
            except (TypeError, ValueError) as error:
                raise InputError(f"{name} must be an array of numbers: {error}") from None
        if not value.numel() or not value.isfinite().all():
            raise InputError(f"{name} must hold at least one view, and no NaN or infinity")
        vars(self)[name] = value
        return value


@dataclass(frozen=True, eq=False, repr=False)
class _Orbit(Beam):
    """A scanner that turns about the z axis."""

    _per_view = "angles"
    _turn: ClassVar[float] = 2 * math.pi  # the arc that a count of angles is spread over

    angles: Any

    def __post_init__(self) -> None:
        if isinstance(self.angles, numbers.Number):
            vars(self)["angles"] = self._even(count("a count of angles", self.angles))
        if self._settle_array("angles").ndim != 1:
            raise InputError(f"angles must be a count or a flat sequence; got {self.angles.shape}")
        if looks_like_degrees(self._value("angles").detach().numpy()):
            warnings.warn(
                f"angles are in radians, and these, which reach {self.angles.abs().max():g}, look "
                "like degrees. If they are, pass numpy.radians(angles).",
                stacklevel=3 + (type(self).__post_init__ is not _Orbit.__post_init__),
            )
        vars(self)["bins"] = count("bins", vars(self)["bins"])
        self._settle("bin_size", positive=True)
        self._settle("center", (self.detector[-1] - 1) / 2)
        if self.ndim == 3:
            vars(self)["rows"] = count("rows", vars(self)["rows"])
            self._settle("row_size", vars(self)["bin_size"], positive=True)
            self._settle("center_row", (self.detector[0] - 1) / 2)
        if self.kind != "parallel":
            near = self._settle("source_to_axis", positive=True)
            far = self._settle("source_to_detector", positive=True)
            if far < near:
                raise InputError(
                    f"source_to_detector ({far:g}) is less than source_to_axis ({near:g}), which "
                    "puts the detector between the source and the axis. Both are measured from "
                    "the source: are they swapped, or is one the distance from axis to detector?"
                )
            arc = vars(self)["bins"] * self._value("bin_size").item() / far
            if self.kind == "curved" and arc >= math.pi:
                raise InputError(
                    f"the curved detector spans {math.degrees(arc):.0f}°, and the limit is "
                    "180°. Are bin_size and source_to_detector in the same unit?"
                )

    def to_vectors(self) -> Tensor:
        sin, cos = self._value("angles").sin(), self._value("angles").cos()
        zero = torch.zeros_like(sin)
        ahead = torch.stack([-sin, cos, zero], -1)
        across, up = torch.stack([cos, sin, zero], -1), torch.stack([zero, zero, zero + 1], -1)
        lift = (self._value("pitch") * self._value("angles") / (2 * math.pi))[:, None] * up
        source = lift - self._value("source_to_axis") * ahead
        reach = self._value("source_to_detector")
        shift = ((self.detector[-1] - 1) / 2 - self._value("center")) * self._value("bin_size")
        if self.kind == "curved":
            ahead, across = _turned(ahead, across, shift / reach)
            shift = shift * 0
        normal, across = _turned(ahead, across, self._value("yaw"))
        up, _ = _turned(up, normal, self._value("tilt"))
        across, up = _turned(across, up, self._value("roll"))
        rise = ((self.detector[0] - 1) / 2 - self._value("center_row")) * self._value("row_size")
        vectors = [
            ahead if self.kind == "parallel" else source,
            source + reach * ahead + shift * across + rise * up,
            across * self._value("bin_size"),
            up * self._value("row_size"),
        ]
        return torch.stack(vectors, 1)[:, : self.ndim + 1, : self.ndim].contiguous()

    def _value(self, name: str) -> Tensor:
        """A field as a float64 tensor on the CPU; zero where this kind of beam has none."""
        value = vars(self).get(name)
        if isinstance(value, Tensor):
            return value.cpu().double()
        return torch.tensor(0.0 if value is None else value, dtype=torch.float64, device="cpu")

    def _even(self, views: int) -> Tensor:
        return torch.arange(views, dtype=torch.float64, device="cpu") * (self._turn / views)

    def _show(self, name: str) -> str:
        if name == "angles" and torch.equal(self._value(name), self._even(self.views)):
            return str(self.views)
        return super()._show(name)


def _turned(first: Tensor, second: Tensor, angle: Tensor) -> tuple[Tensor, Tensor]:
    """Two perpendicular axes, turned in their plane from `first` towards `second`."""
    return first * angle.cos() + second * angle.sin(), second * angle.cos() - first * angle.sin()


@dataclass(frozen=True, eq=False, repr=False)
class ParallelBeam(_Orbit):
    """Parallel rays: 2D, or 3D when `rows` is given.

    Args:
        angles: a sequence, or a count spread evenly over [0, π).
        bins: the number of detector pixels across the axis.
        bin_size: the width of a bin, in mm.
        center: the fractional, 0-based bin that the axis projects to; the middle by default.
        rows: the number of detector pixels along the axis, for a 3D scan.
        row_size: the height of a row in mm; `bin_size` by default.
        center_row: the row that the central ray hits; the middle by default.
        pitch: how far the detector rises along z in one turn, in mm.
        roll: its third turn, in its own plane, in radians. A positive one raises the last bin.
        tilt: its second turn, in radians. A positive one takes the last row away from where the
            rays come from.
        yaw: the panel's first turn about the central ray's point, in radians. A positive one brings
            the last bin nearer where the rays come from.

    Example:
        >>> ctgrad.ParallelBeam(angles=180, bins=128, bin_size=0.5)[::4].shape
        (45, 128)
    """

    _turn = math.pi

    bins: int
    bin_size: Scalar = 1.0
    center: Scalar | None = None
    rows: int | None = None
    row_size: Scalar | None = None
    center_row: Scalar | None = None
    pitch: Scalar = 0.0
    roll: Scalar = 0.0
    tilt: Scalar = 0.0
    yaw: Scalar = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        spatial = [self._settle(name) for name in ("pitch", "roll", "tilt", "yaw")]
        if self.rows is None and (any(spatial) or (self.row_size, self.center_row) != (None, None)):
            raise InputError("row_size, center_row, pitch, roll, tilt and yaw need rows as well")

    @property
    def kind(self) -> Kind:
        return "parallel"


@dataclass(frozen=True, eq=False, repr=False)
class FanBeam(_Orbit):
    """A point source and one line of bins.

    Args:
        angles: a sequence, or a count spread evenly over [0, 2π).
        bins: the number of detector pixels across the axis.
        bin_size: the width of a bin on the detector in mm, along the arc if it is curved.
        source_to_axis: the distance from the source to the rotation axis, in mm.
        source_to_detector: the distance from the source to the detector, in mm.
        center: the fractional, 0-based bin that the axis projects to; `(bins − 1) / 2` by default.
        curved: the detector is an arc centred on the source, not a straight line.

    Example:
        >>> ctgrad.FanBeam(360, 128, 1.0, source_to_axis=541, source_to_detector=949).shape
        (360, 128)
    """

    bins: int
    bin_size: Scalar
    source_to_axis: Scalar
    source_to_detector: Scalar
    center: Scalar | None = None
    curved: bool = False

    @property
    def kind(self) -> Kind:
        return "curved" if self.curved else "flat"


@dataclass(frozen=True, eq=False, repr=False)
class ConeBeam(_Orbit):
    """A point source and a flat panel or a curved detector, on a circle or a helix.

    Args:
        angles: a sequence, or a count spread evenly over [0, 2π).
        rows: the number of detector pixels along the axis.
        bins: the number of detector pixels across the axis.
        bin_size: the width of a bin on the detector, in mm.
        source_to_axis: the distance from the source to the rotation axis, in mm.
        source_to_detector: the distance from the source to the detector, in mm.
        center: the fractional, 0-based bin that the axis projects to; the middle by default.
        row_size: the height of a row in mm; `bin_size` by default.
        center_row: the row that the central ray hits; the middle by default.
        pitch: how far source and detector rise along z in one turn, in mm. They are at z = 0 at
            angle 0, so centre a helix on the grid with angles from −a to a.
        roll: its third turn, in its own plane, in radians. A positive one raises the last bin.
        tilt: its second turn, in radians. A positive one takes the last row away from the source.
        yaw: the panel's first turn about the central ray's point, in radians. A positive one brings
            the last bin nearer the source.
        curved: the rows lie on a cylinder around the source, and `bin_size` is along the arc.

    Example:
        >>> ctgrad.ConeBeam(360, 64, 96, 0.8, source_to_axis=500, source_to_detector=800).shape
        (360, 64, 96)
    """

    rows: int
    bins: int
    bin_size: Scalar
    source_to_axis: Scalar
    source_to_detector: Scalar
    center: Scalar | None = None
    row_size: Scalar | None = None
    center_row: Scalar | None = None
    pitch: Scalar = 0.0
    roll: Scalar = 0.0
    tilt: Scalar = 0.0
    yaw: Scalar = 0.0
    curved: bool = False

    def __post_init__(self) -> None:
        count("rows", self.rows)
        super().__post_init__()
        for name in ("pitch", "roll", "tilt", "yaw"):
            self._settle(name)
        if self.curved and self._value("yaw"):
            raise InputError("a curved detector faces the source, so it has no yaw: use center")

    @property
    def kind(self) -> Kind:
        return "curved" if self.curved else "flat"


@dataclass(frozen=True, eq=False, repr=False)
class VectorBeam(Beam):
    """Any trajectory, given view by view.

    Args:
        vectors: `(views, 3, 2)` in 2D and `(views, 4, 3)` in 3D, or flattened to 6 or 12 columns.
            In (x, y[, z]), each view has its source (the rays' direction if `parallel`), the middle
            of its detector, the step from one bin to the next and, in 3D, the step from one row to
            the next.
        bins: the number of detector pixels across the axis.
        rows: given for 3D only.
        parallel: whether the first vector is the rays' direction, and not a source.
        curved: the detector is an arc, or in 3D a cylinder, around the source.

    Example:
        >>> vectors = ctgrad.FanBeam(90, 64, 1.0, 200, 300).to_vectors()
        >>> ctgrad.VectorBeam(vectors, bins=64).shape
        (90, 64)
    """

    _per_view = "vectors"

    vectors: Any
    bins: int
    rows: int | None = None
    parallel: bool = False
    curved: bool = False

    def __post_init__(self) -> None:
        vars(self)["bins"] = count("bins", self.bins)
        vars(self)["rows"] = None if self.rows is None else count("rows", self.rows)
        given, ndim = tuple(self._settle_array("vectors").shape), len(self.detector) + 1
        if given[1:] not in ((ndim + 1, ndim), ((ndim + 1) * ndim,)):
            raise InputError(
                f"vectors must be (views, {ndim + 1}, {ndim}) or (views, {(ndim + 1) * ndim}) "
                f"{'with' if self.rows else 'without'} rows; got {given}"
            )
        if self.curved and self.parallel:
            raise InputError("parallel rays cannot have a curved detector")
        vectors = self.to_vectors().detach()
        ahead = vectors[:, 0] if self.parallel else vectors[:, 1] - vectors[:, 0]
        axes = torch.cat([ahead[:, None], vectors[:, 2:]], 1)
        flat = ~(torch.linalg.det(axes / norm(axes)).abs() > 1e-6)
        if flat.any():
            raise InputError(
                f"view {flat.nonzero()[0].item()} is impossible: a vector is zero, or its rays run "
                "along the detector"
            )

    @property
    def kind(self) -> Kind:
        return "parallel" if self.parallel else "curved" if self.curved else "flat"

    def to_vectors(self) -> Tensor:
        return self.vectors.cpu().double().reshape(-1, self.ndim + 1, self.ndim).clone()
