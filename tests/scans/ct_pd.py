"""A writer of DICOM-CT-PD, and the rays of such a scan, from the format's own definitions."""

from typing import NamedTuple

import numpy as np
from pydicom import Dataset, FileMetaDataset, uid

WATER, SLOPE, INTERCEPT = 0.02, 2e-4, -0.2


class Scanner(NamedTuple):
    angles: np.ndarray  # φ of the detector's focal centre
    heights: np.ndarray  # its z, towards the head
    rows: int
    bins: int
    bin_size: float
    row_size: float
    center: tuple[float, float]  # the column and the row, from 1
    radius: float = 595.0
    far: float = 1085.6
    shifts: tuple = ((0.0, 0.0, 0.0),)  # φ, z and ρ of the focal spot, in turns

    def rays(self):
        """Sources and detector elements, `(views, rows, bins, 3)` in ctgrad's frame."""
        phi, z = self.angles[:, None, None], self.heights[:, None, None]
        turn, lift, out = np.resize(self.shifts, (len(phi), 3)).T[..., None, None]
        rho = self.radius + out
        source = -rho * np.sin(phi + turn), rho * np.cos(phi + turn), -(z + lift)
        gamma = (np.arange(1, self.bins + 1) - self.center[0]) * self.bin_size / self.far
        down = (np.arange(1, self.rows + 1)[:, None] - self.center[1]) * self.row_size
        x = -self.radius * np.sin(phi) + self.far * np.sin(phi + gamma)
        y = self.radius * np.cos(phi) - self.far * np.cos(phi + gamma)
        both = np.broadcast_arrays(*source, x, y, down - z)
        return np.stack(both[:3], -1), np.stack(both[3:], -1)

    def write(self, folder, frames, explicit=False, water=WATER, prefix=""):
        """`frames` are line integrals, `(rows, bins)` for each view."""
        folder.mkdir(exist_ok=True)
        file = Dataset()
        file.file_meta = FileMetaDataset()
        syntax = uid.ExplicitVRLittleEndian if explicit else uid.ImplicitVRLittleEndian
        file.file_meta.TransferSyntaxUID = syntax
        file.update({
            "SOPClassUID": uid.RawDataStorage, "SeriesInstanceUID": uid.generate_uid(),
            "Modality": "CT", "Rows": self.bins, "Columns": self.rows, "SamplesPerPixel": 1,
            "PhotometricInterpretation": "MONOCHROME2", "BitsAllocated": 16, "BitsStored": 16,
            "HighBit": 15, "PixelRepresentation": 0, "RescaleSlope": SLOPE,
            "RescaleIntercept": INTERCEPT,
        })  # fmt: skip
        for element in (
            (0x70291010, "US", self.rows), (0x70291011, "US", self.bins),
            (0x70291002, "FL", self.bin_size), (0x70291006, "FL", self.row_size),
            (0x7029100B, "CS", "CYLINDRICAL"), (0x70311003, "FL", self.radius),
            (0x70311031, "FL", self.far), (0x70311033, "FL", list(self.center)),
            (0x70391009, "CS", "YES"), (0x70411001, "DS", f"{water:.6g}"),
        ):  # fmt: skip
            file.add_new(*element)
        for view, frame in enumerate(frames):
            place = self.angles[view] % (2 * np.pi), self.heights[view]
            tags = 0x70311001, 0x70311002, 0x7033100B, 0x7033100C, 0x7033100D
            for tag, value in zip(
                tags, (*place, *self.shifts[view % len(self.shifts)]), strict=True
            ):
                file.add_new(tag, "FL", float(value))
            file.SOPInstanceUID, file.InstanceNumber = uid.generate_uid(), view + 1
            file.PixelData = np.rint((frame.T - INTERCEPT) / SLOPE).astype("<u2").tobytes()
            file.save_as(folder / f"{prefix}{view + 1}.dcm", enforce_file_format=True)
