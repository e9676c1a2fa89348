"""The geometry of a C-arm's sweep, from the XA Positioner module of its one DICOM file."""

from typing import Any

import numpy as np

from ctgrad.errors import InputError
from ctgrad.geometry import ConeBeam
from ctgrad.geometry.slanted import laminography
from ctgrad.scans.readers.stored import Contents

_DISTANCES = {
    "source_to_axis": "DistanceSourceToPatient",
    "source_to_detector": "DistanceSourceToDetector",
}


def state_sweep(contents: Contents, header: Any) -> None:
    """A frame is taken to show the patient from the front at angle 0, with the head at the top."""
    views, stated = contents.data.shape[0], contents.stated
    primary, secondary = (_angles(header, name, views) for name in ("Primary", "Secondary"))
    stated |= {"kind": "cone", "angles": -primary}
    stated |= {
        ours: float(header.get(name)) for ours, name in _DISTANCES.items() if header.get(name)
    }
    if header.get("ImagerPixelSpacing"):
        stated["row_size"], stated["bin_size"] = map(float, header.ImagerPixelSpacing)
    contents.layout = "views_rows_bins"
    if (relation := header.get("PixelIntensityRelationship", "LIN")) == "LIN":
        contents.unit = "counts"
    else:
        contents.notes.append(
            f"warning: the pixels are {relation}, and not in proportion to the intensity. Check "
            "data.values and data.scale"
        )
    if secondary.any():
        if lacking := {*_DISTANCES, "bin_size"} - stated.keys():
            raise InputError(f"{contents.data} is a slanted sweep that lacks its {min(lacking)}")
        rows, bins = contents.data.shape[1:]
        beam = ConeBeam(rows=rows, bins=bins, **{k: v for k, v in stated.items() if k != "kind"})
        stated |= {
            "kind": "vectors",
            "vectors": laminography(beam, -secondary).to_vectors().numpy(),
        }


def _angles(header: Any, name: str, views: int) -> np.ndarray:
    """The increments are one step for all frames, or each frame's offset from the first angle."""
    steps = np.array(header.get(f"Positioner{name}AngleIncrement") or 0, float).ravel()
    if len(steps) not in (1, views):
        raise InputError(f"the file has {views} frames, and {len(steps)} {name.lower()} angles")
    offsets = steps * np.arange(views) if len(steps) == 1 else steps
    return np.radians(float(header.get(f"Positioner{name}Angle") or 0) + offsets)
