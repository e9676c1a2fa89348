"""Geometries from ASTRA, from tomosipo and from matrices. Neither library is imported.

The beam and the grid describe the caller's arrays as they are: no image or volume needs a flip.
Only the order of a 3D scan's axes differs, which is `(rows, views, bins)` there and
`(views, rows, bins)` here.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ctgrad.errors import InputError, check_choice
from ctgrad.geometry.beams import Beam, ConeBeam, FanBeam, ParallelBeam, VectorBeam
from ctgrad.geometry.checks import count, number
from ctgrad.geometry.grid import Grid

_PLANAR = ("parallel", "parallel_vec", "fanflat", "fanflat_vec")
_SPATIAL = ("parallel3d", "parallel3d_vec", "cone", "cone_vec")
_ROWS_DOWN = np.array([1.0, -1.0, 1.0])  # in their volumes row 0 is at −y, and in ours at +y


def from_astra(proj_geom: Mapping[str, Any], vol_geom: Mapping[str, Any]) -> tuple[Beam, Grid]:
    """The beam and the grid of ASTRA's `create_proj_geom` and `create_vol_geom`, in their units.

    A 2D `parallel` or `fanflat` scan of a centred window becomes a `ParallelBeam` or a `FanBeam`,
    and any other a `VectorBeam`, moved so that the window is centred.

    Args:
        proj_geom: the dictionary of `astra.create_proj_geom`.
        vol_geom: the dictionary of `astra.create_vol_geom`.

    Example:
        >>> import astra
        >>> scan = astra.create_proj_geom("parallel", 1.0, 48, np.linspace(0, 3, 20))
        >>> beam, grid = ctgrad.from_astra(scan, astra.create_vol_geom(32, 32))
        >>> beam.shape, grid.shape
        ((20, 48), (32, 32))
    """
    if not (isinstance(proj_geom, Mapping) and isinstance(vol_geom, Mapping)):
        raise InputError("from_astra takes two dicts, from create_proj_geom and create_vol_geom")
    try:
        kind = proj_geom["type"]
        check_choice("the type of an ASTRA projection geometry", kind, _PLANAR + _SPATIAL)
        grid, middle = _window(vol_geom)
        if (kind in _PLANAR) != (grid.ndim == 2):
            raise InputError(f"ASTRA's {kind} geometry cannot scan a {grid.ndim}D volume geometry")
        beam = _astra_beam(proj_geom)
    except KeyError as error:
        raise InputError(
            f"the ASTRA geometries lack the key {error}. The projection geometry comes first, and "
            "then the volume geometry."
        ) from None
    if grid.ndim == 2 and not middle.any():
        return beam, grid
    axes = np.diag(_ROWS_DOWN) if grid.ndim == 3 else np.eye(2)
    return _seen_from(beam, middle[None], axes[None]), grid


def from_tomosipo(pg: Any, vg: Any) -> tuple[Beam, Grid]:
    """The `VectorBeam` and the grid of tomosipo's projection and volume geometries.

    The beam is given as the volume sees it, so the volume may be shifted, turned or moving.

    Args:
        pg: a projection geometry of tomosipo.
        vg: a volume geometry of tomosipo.

    Example:
        >>> import tomosipo as ts  # doctest: +SKIP
        >>> pg, vg = ts.parallel(angles=20, shape=16), ts.volume(shape=16)  # doctest: +SKIP
        >>> A = ctgrad.Projector(*ctgrad.from_tomosipo(pg, vg))  # doctest: +SKIP
    """
    if not (hasattr(pg, "det_shape") and hasattr(vg, "voxel_size")):
        raise InputError("from_tomosipo takes a projection geometry and then a volume geometry")
    scan, volume = pg.to_vec().to_astra(), vg.to_vec()
    check_choice("the type of a tomosipo projection geometry", scan["type"], _SPATIAL)
    steps = np.stack([volume.u, volume.v, volume.w], 1)[..., ::-1]  # per column, row and slice
    spacing = np.linalg.norm(steps, axis=-1, keepdims=True)
    axes = steps / spacing[0]
    if not np.allclose(axes @ axes.transpose(0, 2, 1), np.eye(3), atol=1e-6):
        raise InputError("the volume's axes must be perpendicular, and its voxels of constant size")
    if len(axes) != 1 and pg.num_angles not in (1, len(axes)):
        raise InputError(f"the volume has {len(axes)} steps, but the scan {pg.num_angles} views")
    beam = _seen_from(_astra_beam(scan), volume.pos[:, ::-1], axes * _ROWS_DOWN[:, None])
    return beam, Grid(vg.shape, spacing[0, ::-1, 0].tolist())


def from_matrices(matrices: Any, rows: int, bins: int, bin_size: float | None = None) -> VectorBeam:
    """The cone beam of a 3 × 4 projection matrix for each view. Their scale and sign are free.

    Args:
        matrices: `(views, 3, 4)`. Each takes (x, y, z, 1) in mm to (w · bin, w · row, w), with
            the centre of the first pixel at 0. The origin must lie in front of the source.
        rows: those of the detector.
        bins: the number of detector pixels in a row.
        bin_size: in mm. It only places the detector along the same rays, and by default that is
            as far behind the origin as the source is before it.

    Example:
        >>> matrix = [[800, 31.5, 0, 15750], [0, 7.5, 800, 3750], [0, 1, 0, 500]]
        >>> ctgrad.from_matrices([matrix], rows=16, bins=64).to_vectors()[0, 0].round() + 0
        tensor([   0., -500.,    0.], dtype=torch.float64)
    """
    matrices = np.asarray(matrices, float)
    if matrices.shape[1:] != (3, 4) or not np.isfinite(matrices).all():
        raise InputError(f"matrices must be (views, 3, 4) finite numbers; got {matrices.shape}")
    linear, depth = matrices[..., :3], matrices[:, 2:, 3:]
    volume = np.linalg.norm(linear, axis=2).prod(1)
    if (singular := np.abs(np.linalg.det(linear)) <= 1e-9 * volume).any():
        raise InputError(
            f"the matrix of view {singular.argmax()} is singular, so it has no source. Give a "
            "parallel beam as vectors."
        )
    if not depth.all():
        raise InputError("the origin lies beside a source: move it into the object")
    inverse = np.linalg.inv(linear)
    source, steps = -(inverse @ matrices[..., 3:])[..., 0], 2 * depth * inverse
    if bin_size is not None:
        steps *= (
            number("bin_size", bin_size, True) / np.linalg.norm(steps[..., :1], axis=1)[:, None]
        )
    middle = source + steps @ [(count("bins", bins) - 1) / 2, (count("rows", rows) - 1) / 2, 1]
    return VectorBeam(np.stack([source, middle, steps[..., 0], steps[..., 1]], 1), bins, rows)


def _window(vol_geom: Mapping[str, Any]) -> tuple[Grid, np.ndarray]:
    """The grid, and where its middle is in (x, y[, z])."""
    sizes = {"X": vol_geom["GridColCount"], "Y": vol_geom["GridRowCount"]}
    if "GridSliceCount" in vol_geom:
        sizes["Z"] = vol_geom["GridSliceCount"]
    option = vol_geom.get("option") or vol_geom.get("options") or {}
    low = np.array([option.get(f"WindowMin{axis}", -n / 2) for axis, n in sizes.items()], float)
    high = np.array([option.get(f"WindowMax{axis}", n / 2) for axis, n in sizes.items()], float)
    counts = list(sizes.values())
    return Grid(counts[::-1], ((high - low) / counts)[::-1].tolist()), (low + high) / 2


def _astra_beam(scan: Mapping[str, Any]) -> Beam:
    """The scan in ASTRA's own coordinates, whose angles and vectors mean what ours do."""
    kind = scan["type"]
    parallel, planar = kind.startswith("parallel"), kind in _PLANAR
    bins = scan["DetectorCount" if planar else "DetectorColCount"]
    rows = None if planar else scan["DetectorRowCount"]
    if kind.endswith("_vec"):
        return VectorBeam(scan["Vectors"], bins, rows, parallel)
    angles, size = scan["ProjectionAngles"], scan["DetectorWidth" if planar else "DetectorSpacingX"]
    row_size = None if planar else scan["DetectorSpacingY"]
    if parallel:
        return ParallelBeam(angles, bins, size, rows=rows, row_size=row_size)
    near = scan["DistanceOriginSource"]
    far = near + scan["DistanceOriginDetector"]
    if far < near:  # a virtual detector before the axis: these are the same rays
        size, row_size, far = size * near / far, row_size and row_size * near / far, near
    if rows is None:
        return FanBeam(angles, bins, size, near, far)
    return ConeBeam(angles, rows, bins, size, near, far, row_size=row_size)


def _seen_from(beam: Beam, middle: np.ndarray, axes: np.ndarray) -> VectorBeam:
    """The beam in a frame with its origin at `middle`, and the rows of `axes` for x, y and z.

    Both have a first axis with one entry, or one for each view.
    """
    parallel = beam.kind == "parallel"
    is_point = np.array([not parallel, True, False, False])[: beam.ndim + 1, None]
    vectors = (beam.to_vectors().numpy() - is_point * middle[:, None]) @ axes.transpose(0, 2, 1)
    rows = beam.detector[0] if beam.ndim == 3 else None
    return VectorBeam(vectors, beam.detector[-1], rows, parallel)
