"""Metal artifacts in images without raw data, from arrays, DICOM and NIfTI."""

import nibabel
import numpy as np
import pydicom
import pytest
import torch
from scipy import ndimage

import ctgrad
from ctgrad import InputError
from ctgrad.metal.reconstructed import helpful_share
from ctgrad.metal.regions import grown
from ctgrad.scans import correct_metal, read_image, write_image
from tests.marks import slow
from tests.metal.scans import clinical, scan, write_series

CLEAN, STREAKED = clinical("none"), clinical("rods")
TISSUE = (CLEAN > -500) & ~grown(scan("rods").metal > 0, 2).numpy()


def error(image, where=TISSUE):
    return np.sqrt(np.mean((image - CLEAN)[where] ** 2))


def test_streaks_go_and_the_rest_stays():
    first, second = correct_metal(np.stack([CLEAN, STREAKED]))
    np.testing.assert_array_equal(first, CLEAN)
    assert error(second) < 0.6 * error(STREAKED)
    assert (second[scan("rods").metal == 1] == 3071).all()
    np.testing.assert_array_equal(correct_metal(torch.from_numpy(STREAKED)), second)


def test_padding_stays_where_the_field_of_view_cuts_the_body():
    outside = np.hypot(*(np.indices((96, 96)) - 47.5)) > 36
    result = correct_metal(np.where(outside, -3024, STREAKED))
    assert (result[outside] == -3024).all()
    assert error(result, TISSUE & ~outside) < 0.65 * error(STREAKED, TISSUE & ~outside)


def test_a_wire_that_is_bright_only_in_places_is_kept_whole():
    image, wire = CLEAN.copy(), np.s_[50:52, 56:68]
    image[wire] = np.linspace(900, 3071, 12)
    np.testing.assert_allclose(correct_metal(image)[wire], image[wire], rtol=0.1)


def test_the_bright_rim_of_a_cut_arm_is_no_metal():
    rows, columns = np.indices((96, 96)) - 47.5
    radius = np.hypot(rows, columns)
    rim = 3100 * np.exp(-((rows / 9) ** 2) - ((48 - radius) / 5) ** 2) * (columns > 0)
    image = np.where(radius < 48, (np.maximum(CLEAN, 0) + rim).clip(max=3071), -1024).astype("f4")
    assert (image >= 3000).any()
    np.testing.assert_array_equal(correct_metal(image), image)


def test_real_slices_lose_their_streaks_and_keep_their_wires(samples):
    clip, wires, arm = (
        np.load(samples / "patients" / f"{name}.npz")["hu"][0].astype("f4")
        for name in ("covidny_A067967", "covidny_A027284", "lusc_60-2722")
    )
    around = ndimage.binary_dilation(clip >= 3000, iterations=8)
    assert (correct_metal(clip)[around] < -250).sum() < 0.2 * (clip[around] < -250).sum()
    assert (correct_metal(wires)[wires > 1500] > 1500).mean() > 0.95
    np.testing.assert_array_equal(correct_metal(arm), arm)


def test_a_change_is_taken_only_where_it_cancels_streaks():
    streaks = 0.002 * torch.sin(torch.arange(192) / 2).expand(1, 96, 192)
    image = 0.02 + streaks * (torch.arange(192) < 96)
    share = helpful_share(image, -streaks, torch.ones_like(image, dtype=torch.bool))
    assert share[..., :90].min() == 1
    assert share[..., 140:].max() < 0.01


def test_an_outline_of_the_whole_stack_says_which_slices_to_correct():
    outline = torch.zeros(10, 96, 96)
    outline[9] = scan("rods").metal
    solver = ctgrad.NMAR(metal=ctgrad.MetalMasks(outline=outline))
    result = correct_metal(np.stack([STREAKED] * 10), solver=solver)
    assert (result[:9] == STREAKED).all()
    assert error(result[9]) < 0.6 * error(STREAKED)
    with pytest.raises(InputError, match="outline has shape"):
        correct_metal(np.stack([STREAKED] * 3), solver=solver)


def test_thin_bone_among_measured_screws_survives(samples):
    image = np.load(samples / "spine-metal" / "slice1.npy").astype("f4")
    corrected = correct_metal(image)
    spinous_process, dark_band = np.s_[137:147, 124:133], np.s_[64:78, 130:135]
    assert corrected[spinous_process].max() > 0.7 * image[spinous_process].max()
    assert image[dark_band].mean() < -300
    assert abs(corrected[dark_band].mean()) < 120


def test_a_derived_series_keeps_the_patient_and_the_positions(tmp_path):
    source = write_series(tmp_path / "in", [CLEAN, STREAKED, CLEAN])
    result = correct_metal(source, tmp_path / "out")
    old, new = (
        [pydicom.dcmread(f) for f in sorted(d.iterdir())] for d in (source, tmp_path / "out")
    )
    for before, after in zip(old, new, strict=True):
        for name in (
            "PatientName",
            "StudyInstanceUID",
            "FrameOfReferenceUID",
            "ImagePositionPatient",
        ):
            assert after[name] == before[name]
        assert after.SOPInstanceUID == after.file_meta.MediaStorageSOPInstanceUID
        assert after.SourceImageSequence[0].ReferencedSOPInstanceUID == before.SOPInstanceUID
        assert after.ImageType[0] == "DERIVED"
        assert "MAR" in after.SeriesDescription
        assert "NMAR" in after.DerivationDescription
        assert after.pixel_array[0, 0] == before.pixel_array[0, 0] == before.PixelPaddingValue
    assert len({each.SOPInstanceUID for each in old + new}) == 6
    assert len({each.SeriesInstanceUID for each in old + new}) == 2
    assert [a.PixelData == b.PixelData for a, b in zip(old, new, strict=True)] == [
        True,
        False,
        True,
    ]
    np.testing.assert_allclose(read_image(tmp_path / "out").values, result, atol=0.501)
    with pytest.raises(InputError, match="exists"):
        correct_metal(source, tmp_path / "out")
    with pytest.raises(InputError, match="replace the source"):
        correct_metal(source, source, overwrite=True)


@pytest.mark.parametrize("name", ["abdomen", "head"])
def test_a_clinical_slice_without_metal_is_unchanged(samples, tmp_path, name):
    source = samples / "slices" / f"{name}.dcm"
    correct_metal(source, tmp_path / "out.dcm")
    before, after = (pydicom.dcmread(each) for each in (source, tmp_path / "out.dcm"))
    np.testing.assert_array_equal(after.pixel_array, before.pixel_array)


@pytest.mark.parametrize("axes", [(0, 1, 2), (2, 0, 1)])
def test_nifti_keeps_its_axes(tmp_path, axes):
    volume = np.stack([CLEAN[:, 4:], STREAKED[:, 4:], CLEAN[:, 4:] + 7]).T.transpose(axes)
    affine = np.diag([1.8, -1.8, 3, 1])[:, [*axes, 3]]
    nibabel.save(nibabel.Nifti1Image(volume.astype("i2"), affine), tmp_path / "in.nii")
    result = correct_metal(tmp_path / "in.nii", tmp_path / "out.nii.gz")
    np.testing.assert_allclose(nibabel.load(tmp_path / "out.nii.gz").affine, affine, rtol=1e-6)
    np.testing.assert_array_equal(read_image(tmp_path / "out.nii.gz").values, result)
    assert (result != read_image(tmp_path / "in.nii").values).any((1, 2)).tolist() == [0, 1, 0]


def test_what_cannot_be_corrected_is_refused(tmp_path):
    for image in (STREAKED + 1024, 0.02 * (1 + STREAKED / 1000)):
        with pytest.raises(InputError, match="not a CT image in Hounsfield units"):
            correct_metal(image)
    with pytest.raises(InputError, match="no method for metal"):
        correct_metal(STREAKED, solver=ctgrad.PDHG())
    for name, image, spacing in (("size", CLEAN[:64], 1.8), ("pixel size", CLEAN, 1.5)):
        folder = write_series(tmp_path / name, [CLEAN, STREAKED])
        write_image(folder / "odd.dcm", 0.02 * (1 + image / 1000), spacing, water=0.02)
        odd = pydicom.dcmread(folder / "odd.dcm")
        odd.SeriesInstanceUID = pydicom.dcmread(folder / "00001.dcm").SeriesInstanceUID
        odd.save_as(folder / "odd.dcm")
        with pytest.raises(InputError, match=f"differ in {name}"):
            correct_metal(folder)


@pytest.mark.parametrize("name", [slow("spine"), "seeds"])
def test_the_error_is_halved_on_another_simulators_image(samples, name):
    from tests.metal.scans import xcist

    y, A, reference, body = xcist(samples, name)
    image = (1000 * (ctgrad.fbp(y, A).numpy() / 0.02 - 1)).clip(max=3071)
    assert np.linalg.norm((correct_metal(image) - reference)[body]) < 0.5 * np.linalg.norm(
        (image - reference)[body]
    )
