"""One class for each fault of a measured scan, in the order in which they are checked and mended.

One that stands twice looks again if those between have changed anything.
"""

from ctgrad.scans.corrections import (
    arc,
    bad_pixels,
    blank_views,
    center,
    dead_pixels,
    doubts,
    drift,
    exposure,
    flat_field,
    layout,
    order,
    roll,
    saturation,
    scaling,
    shifts,
    stripes,
    values,
    wrapping,
    zingers,
)
from ctgrad.scans.corrections.base import Correction

CORRECTIONS: list[type[Correction]] = [
    wrapping.Wrapping,
    layout.Sideways,
    values.Values,
    saturation.Saturation,
    saturation.Starvation,
    dead_pixels.Unresponsive,
    drift.Drift,
    flat_field.FlatField,
    scaling.Scale,
    blank_views.BlankViews,
    bad_pixels.BadPixels,
    dead_pixels.DeadPixels,
    zingers.Zingers,
    exposure.Exposure,
    stripes.Stripes,
    scaling.Hardening,
    order.Order,
    zingers.Zingers,
    arc.Arc,
    shifts.Rises,
    shifts.Shifts,
    center.Center,
    roll.Roll,
    center.Center,
    stripes.Stripes,
    doubts.DoubtfulAngles,
]
