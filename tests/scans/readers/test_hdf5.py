"""Conventions of HDF5 files that only some writers use."""

import h5py
import numpy as np
import pytest

from ctgrad.scans import open_scan, read_image
from tests.scans.samples import COUNTS, DEGREES, write_hdf5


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


@pytest.mark.parametrize("name", ["scan/view_{}", "scan/{:04}", "view{}/data"])
def test_one_dataset_for_each_view(tmp_path, name):
    arrays = {name.format(n): frame for n, frame in enumerate(COUNTS)}
    with h5py.File(write_hdf5(tmp_path / "a.h5", arrays), "a") as file:
        for each, angle in zip(arrays, DEGREES, strict=True):
            file[each].attrs["angle_deg"] = angle
    scan = open_scan(tmp_path / "a.h5")
    assert np.array_equal(scan.projections.read(slice(1, 3), 2), COUNTS[::2, 1:3])
    assert np.degrees(scan.stated["angles"]) == pytest.approx(DEGREES)
    assert open_scan(tmp_path / "a.h5", key=name.format(7), layout="views_bins").shape == (5, 1, 48)
