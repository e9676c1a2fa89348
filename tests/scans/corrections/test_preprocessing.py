"""From readings to line integrals."""

import numpy as np
import pytest

from ctgrad import ConeBeam, InputError, ParallelBeam
from ctgrad.phantoms import Ellipse
from ctgrad.scans import Preprocessing, adjust_geometry, load_sinogram, open_scan
from tests.scans.samples import line_integrals, warnings_in

BEAM = ParallelBeam(120, 128)
TRUTH = line_integrals(BEAM, 55)
COUNTS = np.random.default_rng(0).poisson(4e4 * np.exp(-TRUTH)).astype("f4")


@pytest.fixture
def process(tmp_path):
    def run(array, beside=(), **settings):
        np.savez(tmp_path / "a.npz", scan=array, **dict(beside))
        loaded = load_sinogram(open_scan(tmp_path / "a.npz"), Preprocessing(**settings))
        return loaded.sinogram[:, 0].numpy(), loaded

    return run


def error(result, truth=TRUTH):
    return np.sqrt(np.mean((result - truth) ** 2))


@pytest.mark.parametrize(
    "array",
    [
        TRUTH,
        TRUTH / 1000,
        TRUTH * 1000,
        TRUTH + 0.3,
        -np.log(COUNTS / 4e4),
        line_integrals(BEAM, 99),
    ],
)
def test_line_integrals_are_left_exactly_as_they_are(process, array):
    result, loaded = process(array)
    assert np.array_equal(result, array.astype("f4"))
    assert ("arbitrary unit" in warnings_in(loaded.notes)) == (array.max() > 1000)


@pytest.mark.parametrize(
    ("array", "values"),
    [
        (COUNTS, "counts"),
        (COUNTS * np.linspace(1, 0.85, 120)[:, None], "counts"),  # a tube that fades
        (np.rint(COUNTS / 200).astype("u1"), "counts"),
        (COUNTS / 4e4, "transmission"),
    ],
)
def test_intensities_are_noticed_and_named(process, array, values):
    result, loaded = process(array)
    assert error(result) < 0.012
    assert f"taken as {values}" in " ".join(loaded.notes)
    again = process(array, **vars(loaded.preprocessing))[0]
    assert np.array_equal(again, result)


def test_counts_called_line_integrals_get_a_warning(process):
    assert "look like counts" in warnings_in(process(COUNTS, values="line_integrals")[1].notes)


def test_logarithms_of_the_other_sign_get_a_warning(process):
    assert "data.scale=-1" in warnings_in(process(-TRUTH)[1].notes)
    result, loaded = process(-TRUTH, scale=-1)
    assert error(result) < 1e-6
    assert not warnings_in(loaded.notes)


def test_intensities_in_an_unknown_scale_need_a_word(process):
    with pytest.raises(InputError, match=r"Set data\.values"):
        process(COUNTS / 1e4)
    assert error(process(COUNTS / 1e4, values="counts")[0]) < 0.012


def test_counts_with_no_air_in_view(process):
    truth = line_integrals(BEAM, 110)
    counts = 4e4 * np.exp(-truth)
    assert error(process(counts, values="counts", air=4e4)[0], truth) < 1e-5
    assert error(process(counts, {"I0": 4e4})[0], truth) < 1e-5


def test_zero_counts_give_finite_values_and_a_warning(process):
    counts = np.random.default_rng(0).poisson(1e3 * np.exp(-6 * TRUTH))
    result, loaded = process(counts, air=1e3)
    assert result.max() == pytest.approx(np.log(1e3 / 0.5))
    assert "no signal" in warnings_in(loaded.notes)


def test_dead_hot_stuck_and_erratic_pixels_are_filled_in(process):
    counts = COUNTS.copy()
    counts[:, 50:52] = 0
    counts[:, 3] = 20_000
    counts[:, 70] *= np.random.default_rng(1).uniform(0.6, 1.4, 120)
    counts[40, 90], counts[60, 30], counts[80, 64] = 0, 2e5, np.nan
    result, loaded = process(counts)
    assert np.abs(result - TRUTH).max() < 0.25
    assert error(result) < 0.012
    assert "483 in the sample" in " ".join(loaded.notes)


@pytest.mark.parametrize("place", [3, 12, 40])
def test_a_thin_wire_is_no_dead_pixel(process, place):
    truth = TRUTH + 4 * Ellipse((place, 2), (0.8, 0.8)).chords(BEAM).numpy()
    assert np.abs(process(4e4 * np.exp(-truth))[0] - truth).max() < 1e-4


def test_stripes_are_removed_where_there_are_some(process):
    gain = np.random.default_rng(2).normal(1, 0.03, 128)
    kept = process(COUNTS * gain, stripes=False)[0]
    removed, loaded = process(COUNTS * gain)

    def stripes(result):
        return np.diff((result - TRUTH).mean(0)).std()

    assert stripes(removed) < stripes(kept) / 2
    assert error(removed) < error(kept)
    assert "removed stripes" in " ".join(loaded.notes)
    assert process(COUNTS)[1].preprocessing.stripes is False


@pytest.mark.parametrize(
    ("rows", "binning"),
    [(slice(None), 2), (slice(2, 9), 3), (slice(1, 11, 3), 1), (slice(4, 5), 2)],
)
def test_the_adjusted_geometry_has_the_mean_of_the_merged_pixels(tmp_path, rows, binning):
    """Each pixel reads one coordinate of its own place, so the sinogram shows where it lies."""
    stated = {"angles": np.linspace(0, 3, 7), "bin_size": 0.5, "center": 9.25}
    stated |= {"source_to_axis": 50, "source_to_detector": 90}

    def places(beam):
        _, middle, across, up = beam.to_vectors().numpy()[:, :, None, None].swapaxes(0, 1)
        row, column = (np.arange(n) - (n - 1) / 2 for n in beam.detector)
        return (middle + column[:, None] * across + row[:, None, None] * up) @ [1.0, 2.0, 3.0]

    np.save(tmp_path / "a.npy", places(ConeBeam(rows=11, bins=23, **stated)))
    scan, settings = open_scan(tmp_path / "a.npy"), Preprocessing("line_integrals", binning=binning)
    result = load_sinogram(scan, settings, rows, view_step=2).sinogram
    adjusted = adjust_geometry(stated, scan.shape, rows, 2, binning)
    beam = ConeBeam(rows=result.shape[1], bins=result.shape[2], **adjusted)
    assert np.allclose(result, places(beam), atol=1e-4)
