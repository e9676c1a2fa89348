"""Users' files: readers, corrections, and writers."""

from ctgrad.analytic.truncation import pad_truncated
from ctgrad.operators.support import support_grid
from ctgrad.scans.angles import read_angles
from ctgrad.scans.clinical import correct_metal
from ctgrad.scans.corrections.arc import find_angles
from ctgrad.scans.corrections.base import Finding
from ctgrad.scans.corrections.center import find_center
from ctgrad.scans.corrections.roll import find_lean, find_roll
from ctgrad.scans.corrections.shifts import find_shifts
from ctgrad.scans.images import Image, read_image
from ctgrad.scans.loading import Loaded, load_sinogram
from ctgrad.scans.opening import open_scan
from ctgrad.scans.preparation import prepare
from ctgrad.scans.prepared import Prepared
from ctgrad.scans.resampling import align_views
from ctgrad.scans.scan import Scan
from ctgrad.scans.selection import adjust_geometry
from ctgrad.scans.settings import Preprocessing
from ctgrad.scans.writers.atomic import atomic
from ctgrad.scans.writers.images import write_image

__all__ = [
    "Finding",
    "Image",
    "Loaded",
    "Prepared",
    "Preprocessing",
    "Scan",
    "adjust_geometry",
    "align_views",
    "atomic",
    "correct_metal",
    "find_angles",
    "find_center",
    "find_lean",
    "find_roll",
    "find_shifts",
    "load_sinogram",
    "open_scan",
    "pad_truncated",
    "prepare",
    "read_angles",
    "read_image",
    "support_grid",
    "write_image",
]
