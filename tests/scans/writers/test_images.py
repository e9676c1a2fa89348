"""Written images, read back by the formats' own libraries, and images that others wrote."""

import h5py
import nibabel
import numpy as np
import pydicom
import pytest
import torch
from PIL import Image

from ctgrad import Grid, InputError
from ctgrad.scans import atomic, read_image, write_image

GRID = Grid((4, 6, 7), (2.5, 0.5, 0.25))
VOLUME = np.random.default_rng(0).uniform(0, 0.05, GRID.shape).astype("f4")
WATER = 0.02
HU = 1000 * (VOLUME / WATER - 1)
# Our x, y and z are the patient's left, front and feet; DICOM's are the left, back and head.
PLACES = np.stack(np.broadcast_arrays(*GRID.coordinates()), -1) * [1, -1, -1]


@pytest.mark.parametrize("suffix", [".npy", ".tif", ".h5", ".nii", ".nii.gz", ".dcm"])
@pytest.mark.parametrize("ndim", [2, 3])
def test_what_is_written_is_read_back(tmp_path, suffix, ndim):
    index, path = 0 if ndim == 2 else ..., tmp_path / f"é, [1]{suffix}"
    write_image(path, torch.tensor(VOLUME[index]), GRID.spacing[-ndim:], water=WATER)
    image = read_image(path)
    if suffix == ".dcm":
        assert image.unit == "hu"
        assert np.abs(image.values - HU[index]).max() <= 0.501
    else:
        assert np.array_equal(image.values, VOLUME[index])
    assert image.spacing == (None if suffix == ".npy" else GRID.spacing[-ndim:])
    assert list(tmp_path.iterdir()) == [path]


def test_tiff_in_pillow(tmp_path):
    write_image(tmp_path / "a.tif", VOLUME, GRID.spacing)
    with Image.open(tmp_path / "a.tif") as picture:
        assert (picture.tag_v2[282], picture.tag_v2[283]) == (4, 2)  # pixels per unit
        assert {"unit=mm", "spacing=2.5", "slices=4"} <= set(picture.tag_v2[270].split())
        picture.seek(3)
        assert np.array_equal(picture, VOLUME[3])


def test_hdf5_in_h5py(tmp_path):
    write_image(tmp_path / "a.h5", VOLUME, GRID.spacing)
    with h5py.File(tmp_path / "a.h5") as file:
        group = file["entry/data"]
        assert np.array_equal(group[group.attrs["signal"]], VOLUME)
        assert [np.diff(group[axis])[0] for axis in group.attrs["axes"]] == [2.5, -0.5, 0.25]
        assert list(group["image"].attrs["element_size_um"]) == [2500, 500, 250]


def test_nifti_puts_each_voxel_in_its_place(tmp_path):
    write_image(tmp_path / "a.nii.gz", VOLUME, GRID.spacing)
    image = nibabel.load(tmp_path / "a.nii.gz")
    assert np.array_equal(image.get_fdata().T, VOLUME)
    voxels = np.moveaxis(np.indices(image.shape), 0, -1)
    for affine in (image.get_sform(), image.get_qform()):
        right_front_head = nibabel.affines.apply_affine(affine, voxels).swapaxes(0, 2)
        assert np.allclose(right_front_head * [-1, -1, 1], PLACES)


def test_dicom_puts_each_voxel_in_its_place(tmp_path):
    write_image(tmp_path / "series", VOLUME, GRID.spacing, water=WATER)
    slices = [pydicom.dcmread(file) for file in sorted((tmp_path / "series").iterdir())]
    assert len({one.SOPInstanceUID for one in slices}) == 4
    assert len({one.SeriesInstanceUID for one in slices}) == 1
    rows, columns = np.indices(GRID.shape[1:])[..., None]
    for one, values, places in zip(slices, HU, PLACES, strict=True):
        along, down = np.reshape(one.ImageOrientationPatient, (2, 3))
        steps = rows * one.PixelSpacing[0] * down + columns * one.PixelSpacing[1] * along
        assert np.allclose(np.array(one.ImagePositionPatient) + steps, places)
        assert np.abs(pydicom.pixels.apply_rescale(one.pixel_array, one) - values).max() <= 0.501


def test_metal_beyond_16_bits_is_not_wrapped(tmp_path):
    write_image(tmp_path / "a.dcm", np.array([[0, 0.02], [0.04, 2.02]]), 1, water=WATER)
    assert np.allclose(read_image(tmp_path / "a.dcm").values, [[-1000, 0], [1000, 1e5]], atol=2)


@pytest.mark.parametrize("codes", ["RAS", "LAS", "PIR"])
def test_nifti_in_any_orientation_is_the_same_image(tmp_path, codes):
    write_image(tmp_path / "a.nii", VOLUME, GRID.spacing)
    image, turns = nibabel.load(tmp_path / "a.nii"), nibabel.orientations
    turn = turns.ornt_transform(turns.io_orientation(image.affine), turns.axcodes2ornt(codes))
    nibabel.save(image.as_reoriented(turn), tmp_path / "b.nii")
    read = read_image(tmp_path / "b.nii")
    assert np.array_equal(read.values, VOLUME)
    assert read.spacing == GRID.spacing


def test_dicom_slices_are_ordered_by_place_and_must_all_be_there(tmp_path):
    write_image(folder := tmp_path / "series", VOLUME, GRID.spacing, water=WATER)
    for file, name in zip(sorted(folder.iterdir()), "CADB", strict=True):
        file.rename(folder / name)
    assert np.abs(read_image(folder).values - HU).max() <= 0.501
    write_image(folder / "other.dcm", VOLUME[0], 1, water=WATER)
    with pytest.raises(InputError, match="holds these DICOM series"):
        read_image(folder)
    (folder / "other.dcm").unlink()
    (folder / "A").unlink()
    with pytest.raises(InputError, match="missing or doubled"):
        read_image(folder)


def test_nothing_is_overwritten_unasked(tmp_path):
    write_image(path := tmp_path / "a.npy", VOLUME, 1)
    with pytest.raises(InputError, match="exists"):
        write_image(path, 2 * VOLUME, 1)
    assert np.array_equal(np.load(path), VOLUME)
    write_image(path, 2 * VOLUME, 1, overwrite=True)
    assert np.array_equal(np.load(path), 2 * VOLUME)
    with pytest.raises(InputError, match="not an earlier result"):
        write_image(tmp_path, VOLUME, 1, water=WATER, overwrite=True)


@pytest.mark.parametrize(
    ("name", "image", "water", "message"),
    [
        ("a.jpg", VOLUME, None, "end its name in"),
        ("a.dcm", VOLUME, None, "give water"),
        ("a.dcm", VOLUME * np.nan, WATER, "NaN"),
        ("a.tif", VOLUME[None], None, r"\(D, H, W\)"),
    ],
)
def test_what_cannot_be_written_leaves_nothing(tmp_path, name, image, water, message):
    with pytest.raises(InputError, match=message):
        write_image(tmp_path / name, image, 1, water=water)
    assert not list(tmp_path.iterdir())


def test_an_interrupted_write_keeps_the_earlier_file(tmp_path):
    (path := tmp_path / "a.txt").write_text("earlier")
    with pytest.raises(KeyboardInterrupt), atomic(path) as partial:
        partial.write_text("half")
        raise KeyboardInterrupt
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_a_tiff_beyond_4_gb_lists_every_page(tmp_path, monkeypatch):
    monkeypatch.setattr("ctgrad.scans.writers.images._CLASSIC_TIFF", 100)
    write_image(tmp_path / "a.tif", VOLUME, GRID.spacing)
    with Image.open(tmp_path / "a.tif") as picture:
        picture.seek(3)
        assert np.array_equal(picture, VOLUME[3])
    read = read_image(tmp_path / "a.tif")
    assert np.array_equal(read.values, VOLUME)
    assert read.spacing == GRID.spacing
