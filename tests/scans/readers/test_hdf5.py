"""Conventions of HDF5 files that only some writers use."""

import h5py
import numpy as np
import pytest

from ctgrad.scans import open_scan, read_image


def test_fijis_element_size_is_in_micrometres(tmp_path):
    with h5py.File(tmp_path / "volume.h5", "w") as file:
        file["volume"] = np.ones((3, 4, 5), "f4")
        file["volume"].attrs["element_size_um"] = [300.0, 20.0, 10.0]
    assert read_image(tmp_path / "volume.h5").spacing == pytest.approx((0.3, 0.02, 0.01))


def test_alignment_frames_are_left_out(tmp_path):
    """`image_key` calls them projections, and only `image_key_control` tells them apart."""
    with h5py.File(tmp_path / "scan.nxs", "w") as file:
        detector = file.create_group("entry/instrument/detector")
        detector["data"] = np.full((8, 2, 6), 100, "u2")
        detector["image_key"] = [1, 0, 0, 0, 0, 0, 0, 0]
        detector["image_key_control"] = [1, 0, 0, 0, 0, 0, -1, -1]
    assert open_scan(tmp_path / "scan.nxs").shape == (5, 2, 6)
