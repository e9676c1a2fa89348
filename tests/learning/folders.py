"""A folder of four small patients."""

import numpy as np
import pydicom

from ctgrad import scans


def body(seed):
    """Two slices in HU, each with a bone somewhere else."""
    y, x = np.mgrid[-1:1:32j, -1:1:32j]
    places = np.random.default_rng(seed).uniform(-0.4, 0.4, (2, 2))
    bones = [800.0 * (np.hypot(x - a, y - b) < 0.2) for a, b in places]
    return (np.stack(bones) - 1000 * (np.hypot(x / 0.9, y / 0.7) > 1)).astype("f4")


def patients(folder, suffix=".npz"):
    (folder := folder / "patients").mkdir()
    for n in range(4):
        path, spacing = folder / f"patient_{n}{suffix}", 7.0 + n
        if suffix == ".npz":
            np.savez(path, hu=body(n), spacing=spacing)
        elif suffix == ".dcm":
            scans.write_image(path, 0.02 * (body(n) / 1000 + 1), spacing, water=0.02)
            for file in path.iterdir():
                dataset = pydicom.dcmread(file)
                dataset.PatientID = f"id {n}"
                dataset.save_as(file)
        else:
            scans.write_image(path, body(n), spacing)
    return folder
