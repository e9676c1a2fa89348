"""Random scans."""

import multiprocessing

import pytest
import torch
from torch.utils.data import DataLoader, default_collate

from ctgrad import ConeBeam, FanBeam, Grid, InputError, ParallelBeam, Projector
from ctgrad.phantoms import RandomScans
from ctgrad.physics import Spectrum
from tests.marks import slow
from tests.scenes import distance

BEAM, GRID = FanBeam(30, 48, 12.0, 541, 949), Grid((32, 32), 10.0)


def test_an_item_depends_on_its_seed_and_index_alone():
    state = torch.get_rng_state()
    items = list(RandomScans(BEAM, GRID, 3))
    assert torch.equal(torch.get_rng_state(), state)
    torch.testing.assert_close(RandomScans(BEAM, GRID, 99)[2], items[2], rtol=0, atol=0)
    torch.testing.assert_close(RandomScans(BEAM, GRID, 3)[-2], items[1], rtol=0, atol=0)
    items += RandomScans(BEAM, GRID, 2, seed=1)
    assert torch.pdist(torch.stack([item.reference.flatten() for item in items])).min() > 0.05
    assert len({tuple(item.sinogram[:, 0].tolist()) for item in items}) == 5  # noise in air


@pytest.mark.parametrize("start", ["fork", slow("spawn")])
def test_workers_give_the_same_scans(start):
    if start not in multiprocessing.get_all_start_methods():
        pytest.skip(f"this system cannot {start}")
    scans = RandomScans(BEAM, GRID, 4)
    expected = default_collate(list(scans))  # so the kernels have been used before the fork
    workers = 2 if start == "fork" else 1
    loader = DataLoader(scans, 2, num_workers=workers, multiprocessing_context=start, timeout=120)
    found = [torch.cat(parts) for parts in zip(*loader, strict=True)]
    torch.testing.assert_close(found, list(expected))


@pytest.mark.parametrize(
    ("beam", "grid"),
    [
        (BEAM, GRID),
        (ParallelBeam(12, 40, 0.5), Grid((50, 70), 0.5)),  # small, and wider than the detector
        (ConeBeam(6, 30, 32, 8.0, 400, 600), Grid((20, 28, 28), 6.0)),
    ],
)
def test_the_body_fits_and_the_scan_is_of_it(beam, grid):
    ideal = {"metals": "aluminium", "spectrum": Spectrum.single(), "noise": None}
    for scan in RandomScans(beam, grid, 3, **ideal):
        assert distance(Projector(beam, grid)(scan.reference), scan.sinogram) < 0.1
        assert scan.sinogram[..., [0, -1]].max() < 0.02 * scan.sinogram.max()
        assert scan.metal.max() > 0.4


def test_implants_lie_in_the_body_and_leave_the_anatomy_alone():
    some, none = (RandomScans(BEAM, GRID, 30, implants=n, metals="gold") for n in ((1, 4), (0, 0)))
    assert {len(some.phantom(i).implants) for i in range(30)} == {1, 2, 3, 4}
    for i in range(30):
        phantom, plain = some.phantom(i), none.phantom(i)
        assert [part.shape for part in phantom.parts] == [part.shape for part in plain.parts]
        assert not plain.implants
        window, body = phantom.parts[0].shape.cover(GRID)
        metal = phantom.metal(GRID)
        assert (metal[window] * body).sum() > 0.95 * metal.sum() > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"implants": 2}, r"implants is \(least, most\)"),
        ({"implants": (3, 1)}, "the most implants must be .* at least 3"),
        ({"metals": ()}, "metals is empty"),
        ({"metals": ["titanum"]}, "Did you mean titanium"),
        ({"seed": -1}, "seed must be a whole number"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(InputError, match=message):
        RandomScans(BEAM, GRID, **options)
