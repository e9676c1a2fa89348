"""Training data: simulated batches, folders of images, and LoDoPaB-CT's files."""

import gc
import math
import tracemalloc

import h5py
import numpy as np
import pydicom
import pytest
import torch

import ctgrad
from ctgrad import FanBeam, Grid, InputError, phantoms, scans
from ctgrad.learning import ImageFolder, LoDoPaB, RandomBodies, RandomDiscs, SimulatedScans
from ctgrad.learning.augmentation import warped
from ctgrad.physics import PoissonNoise, Spectrum
from tests.learning.folders import body, patients
from tests.scenes import distance

BEAM, GRID = FanBeam(40, 48, 14.0, 541, 949), Grid((32, 32), 8.0)


def test_a_batch_is_what_simulate_makes_of_its_phantoms():
    bodies = RandomBodies(3)
    batch = SimulatedScans(bodies, BEAM, GRID).batch(step=2, size=3)
    for n in range(3):
        alone = phantoms.simulate(bodies[6 + n], BEAM, GRID, oversample=2)
        torch.testing.assert_close(batch.sinogram[n], alone.sinogram, rtol=1e-4, atol=1e-4)
        torch.testing.assert_close(batch.reference[n], alone.reference)


def test_what_is_drawn_keeps_to_its_range_and_fits_its_projector():
    ranges = {"views": (10, 30), "arc_deg": (30, 90), "implants": (0, 2), "photons": (1e8, 1e9)}
    drawn = SimulatedScans(
        RandomBodies(), BEAM, GRID, spectrum=Spectrum.single(), augment=True, **ranges
    )
    batches = [drawn.batch(step, 1) for step in range(12)]
    angles = [each.projector.beam.angles for each in batches]
    arcs = [math.degrees((each[1] - each[0]) * len(each)) for each in angles]
    assert 10 <= min(map(len, angles)) < max(map(len, angles)) <= 30
    assert 30 <= min(arcs) < 50 < 70 < max(arcs) <= 90
    assert 3 < sum(each.reference.max() > 0.09 for each in batches) < 12
    for y, A, reference, _ in batches:  # the median, as a bin averages intensities beside metal
        assert (A(reference) - y)[y > 0].abs().median() < 0.03 * y.max()


@pytest.mark.parametrize("grid", [Grid((48, 48)), Grid((5, 48, 40))])
def test_augmentation_bends_all_materials_alike_and_keeps_their_densities(grid):
    x, y, *_ = (each.expand(grid.shape) for each in grid.coordinates())
    radius = torch.hypot(x, y)
    maps = {"bone": 1.8 * (radius < 7), "water": 1.0 * ((radius >= 7) & (radius < 15))}
    bent = [warped(maps, np.random.default_rng(seed)) for seed in range(10)]
    for each in bent:
        solid = each["bone"] / 1.8 + each["water"]
        torch.testing.assert_close(solid[radius < 10], torch.ones_like(solid)[radius < 10])
        assert solid.sum().item() == pytest.approx((radius < 15).sum().item(), rel=0.2)
        assert distance(each["water"], maps["water"]) > 0.15
    assert distance(bent[0]["water"], bent[1]["water"]) > 0.15


def test_each_item_has_its_own_dose():
    flat = [phantoms.Phantom()] * 4
    drawn = SimulatedScans(flat, BEAM, GRID, spectrum=Spectrum.single(), photons=(1e2, 1e5))
    photons = drawn.batch(0, 12).sinogram.flatten(1).var(1) ** -1
    assert 80 < photons.min() < 1e3 < 1e4 < photons.max() < 1.2e5


@pytest.mark.parametrize("workers", [0, 1])
def test_ranks_parts_and_workers_share_out_the_same_batch(workers):
    drawn = SimulatedScans(RandomBodies(), BEAM, GRID, PoissonNoise(), any_scanner=True)
    parts = []
    for rank in range(2):
        loader = iter(drawn.loader(4, first=5, parts=2, rank=rank, ranks=2, workers=workers))
        parts += [drawn.finish(next(loader), "cpu").sinogram for _ in range(2)]
    torch.testing.assert_close(torch.cat(parts), drawn.batch(5, 4).sinogram, rtol=0, atol=0.02)


def test_discs_have_holes_and_the_diameter():
    grid = Grid((96, 96), 0.8)
    images = torch.stack([RandomDiscs()[n].paint(grid)["acrylic"] for n in range(20)])
    solid = images.sum((1, 2)) * 0.64 / (math.pi * 35**2)
    assert 0.2 < solid.min() < 0.7 < solid.max() < 1
    assert ((images.amax(1).sum(1) * 0.8 - 70).abs() < 1.5).all()


@pytest.mark.parametrize("suffix", [".npz", ".nii.gz", ".tif", ".dcm"])
def test_each_format_gives_the_same_slices_split_by_patient(tmp_path, suffix):
    folder = ImageFolder(patients(tmp_path, suffix))
    assert (len(folder), len(folder.patients), folder.unit) == (8, 4, "hu")
    own = Grid((32, 32), 7.0)
    expected = phantoms.from_hounsfield(torch.tensor(body(0)[0]), 7.0).paint(own)["water"]
    assert min(distance(folder[n].paint(own)["water"], expected) for n in range(2)) < 1e-3
    training, validation = folder.split(0.25)
    assert (len(training), len(validation)) == (6, 2)
    assert not {*training.patients} & {*validation.patients}


def test_the_series_of_a_patient_stay_together(tmp_path):
    for name in ("a/soft", "a/sharp", "b/soft"):
        (folder := tmp_path / "export" / name).mkdir(parents=True)
        np.save(folder / "slice.npy", body(0)[0])
    assert [each[-8:] for each in ImageFolder(tmp_path).patients] == ["export/a", "export/b"]


def test_each_slice_comes_once_in_an_epoch_and_fills_the_grid(tmp_path):
    drawn = SimulatedScans(
        ImageFolder(patients(tmp_path)), BEAM, GRID, fit=True, spectrum=Spectrum.single()
    )
    found = torch.cat([drawn.batch(step, 2).reference for step in range(4)]) / 0.01929
    expected = torch.tensor(np.concatenate([body(n) for n in range(4)])) / 1000 + 1
    nearest = torch.cdist(found.flatten(1), expected.flatten(1)).argmin(1)
    assert sorted(nearest.tolist()) == [*range(8)] != nearest.tolist()


def test_scouts_and_notes_in_a_dicom_folder_are_passed_over(tmp_path):
    folder = patients(tmp_path, ".dcm")
    scout = pydicom.dcmread(next(folder.rglob("*/*.dcm")))
    scout.ImageType = ["ORIGINAL", "PRIMARY", "LOCALIZER"]
    scout.save_as(folder / "SCOUT")
    (folder / "README.txt").write_text("notes")
    (folder / "._junk.dcm").write_bytes(b"junk")
    assert len(ImageFolder(folder)) == 8
    assert ImageFolder(folder, volumes=True).grid_of(0).shape == (2, 32, 32)


def test_memory_does_not_grow_with_the_folder_and_the_scratch_file_goes(tmp_path):
    peaks = []
    for count in (2, 24):
        (folder := tmp_path / str(count)).mkdir()
        for n in range(count):
            np.savez(
                folder / f"{n}",
                hu=np.random.default_rng(n).normal(0, 300, (2, 256, 256)),
                spacing=1,
            )
        tracemalloc.start()
        images = ImageFolder(folder, scratch=tmp_path)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 2 * peaks[0]
    del images
    gc.collect()
    assert not list(tmp_path.glob("images-*"))


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({}, "has no DICOM.*nothing"),
        ({"a.npy": body(0), "b.tif": body(1)}, "mixed kinds: 1 NumPy.*1 TIFF"),
        (
            {"a.npy": body(0), "b.npy": body(1).clip(0) / 1e5},
            "mixed kinds: .*in hu and .*attenuation",
        ),
        ({"a.npy": body(0) + 1000}, "a.npy states no unit"),
        ({"a.npy": body(0) * np.nan}, "NaN"),
        ({"a.npy": body(0)}, "only one patient"),
    ],
)
def test_a_bad_folder_is_refused_with_the_cause(tmp_path, files, message):
    for name, values in files.items():
        np.save(tmp_path / name, values) if "npy" in name else scans.write_image(
            tmp_path / name, values, 1.0
        )
    with pytest.raises(InputError, match=message):
        ImageFolder(tmp_path).split(0.2)


def write_lodopab(folder, part, count, size=40, views=30, bins=57):
    """In ODL's frame: the image's first axis is x, and a view's bins run along (cos θ, sin θ)."""
    x, y = np.meshgrid(*[(np.arange(size) + 0.5) * 0.26 / size - 0.13] * 2, indexing="ij")
    angles = (np.arange(views)[:, None] + 0.5) * np.pi / views
    t = ((np.arange(bins) + 0.5) / bins - 0.5) * 0.26 * 2**0.5
    places = [(0.05, -0.02 + 0.01 * n) for n in range(count)]
    images = [0.3 * np.exp(-((x - a) ** 2 + (y - b) ** 2) / 0.03**2) for a, b in places]
    offsets = [t - a * np.cos(angles) - b * np.sin(angles) for a, b in places]
    sinograms = [0.3 * 0.03 * np.pi**0.5 * np.exp(-((each / 0.03) ** 2)) for each in offsets]
    for kind, arrays in (("observation", sinograms), ("ground_truth", images)):
        for number, first in enumerate(range(0, count, 2)):
            with h5py.File(folder / f"{kind}_{part}_{number:03}.hdf5", "w") as file:
                file["data"] = np.array(arrays[first : first + 2], "f4")


def test_lodopabs_scans_are_the_projections_of_its_images(tmp_path):
    write_lodopab(tmp_path, "train", 3)
    pairs = LoDoPaB(tmp_path)
    assert len(pairs) == 3
    for y, image in pairs:
        assert distance(pairs.projector(image), y) < 0.01
        assert image.max().item() == pytest.approx(0.3 * 0.08135858, 0.03)
    assert distance(pairs[1][1], pairs[2][1]) > 0.2
    (tmp_path / "ground_truth_train_001.hdf5").unlink()
    with pytest.raises(InputError, match="ground_truth_train_001"):
        LoDoPaB(tmp_path)


def test_lodopab_trains_and_runs_from_the_command_line(app, tmp_path):
    for part in ("train", "validation", "test"):
        write_lodopab(tmp_path, part, 2)
    data = "data=lodopab", f"data.path={tmp_path}"
    model = app("train=supervised", "algo=unet", "algo.width=2", "train.steps=2", *data)
    image = np.load(
        app(f"model={model}", *data, "data.index=1", into="used") / "reconstruction.npy"
    )
    assert ctgrad.metrics.psnr(torch.tensor(image), LoDoPaB(tmp_path, "test")[1][1]) > 20
