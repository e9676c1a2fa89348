"""Users' files: readers, preprocessing, the centre of rotation, and writers."""

from ctgrad.scans.atomic import atomic
from ctgrad.scans.loading import Loaded, load_sinogram
from ctgrad.scans.opening import open_scan
from ctgrad.scans.preprocessing import Preprocessing
from ctgrad.scans.scan import Scan
from ctgrad.scans.selection import adjust_geometry

__all__ = [
    "Loaded",
    "Preprocessing",
    "Scan",
    "adjust_geometry",
    "atomic",
    "load_sinogram",
    "open_scan",
]
