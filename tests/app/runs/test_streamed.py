"""Volumes that go through in slabs."""

import json
import re
import shutil
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from omegaconf import OmegaConf

from ctgrad import ConeBeam, Projector
from ctgrad.app.runs import resources, streamed
from ctgrad.app.sources import Source
from ctgrad.phantoms import Ellipse
from tests.scenes import distance, noise

BEAM = ConeBeam(41, 64, 28, 1.5, 300, 450, center=14.2)
KEYS = "geometry=cone geometry.bin_size=1.5 geometry.source_to_axis=300"
KEYS += " geometry.source_to_detector=450 geometry.center=14.2 grid.size=[60,24,24] grid.spacing=1"
FDK, PDHG = ["algo=fbp", "memory_gb=0.001"], ["algo=pdhg", "algo.iterations=50", "memory_gb=0.034"]


@pytest.fixture
def scan(tmp_path):
    shapes = [
        Ellipse((0, 0, 0), (10, 9, 28)),
        *(Ellipse((3, 1, z), (3, 4, 4)) for z in (-15, 2, 14)),
    ]
    y = 0.02 * sum(shape.chords(BEAM) for shape in shapes) + 0.01 * noise(*BEAM.shape)
    np.save(tmp_path / "scan.npy", y.float())
    return ["data=file", f"data.path={tmp_path / 'scan.npy'}", *KEYS.split()]


def volume(folder):
    return torch.from_numpy(np.load(folder / "reconstruction.npy"))


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


@pytest.mark.parametrize(("keys", "tolerance"), [(FDK, 1e-5), (PDHG, 0.005)], ids=["fdk", "pdhg"])
def test_slabs_give_the_whole_volume(app, scan, keys, tolerance):
    whole = app(*scan, *keys[:-1], into="whole")
    parts = app(*scan, *keys, "output.formats=[tiff]", figure=keys is FDK)
    assert metrics(parts)["slabs"] > 2
    by_slice = (volume(parts) - volume(whole)).flatten(1).norm(dim=1)
    assert by_slice.max() < tolerance * volume(whole).flatten(1).norm(dim=1).max()
    assert metrics(parts)["residual"] == pytest.approx(metrics(whole)["residual"], rel=0.25)
    assert (parts / "reconstruction.tif").exists() and not (parts / "checkpoint").exists()


@pytest.mark.parametrize("algo", ["algo=cgls algo.iterations=8", "algo=fbp"])
def test_a_simulated_helix_goes_through_in_slabs_too(app, algo):
    keys = f"data=torso {algo} grid.size=[48,16,16] grid.spacing=[2,8,8]"
    keys += " geometry.angles=120 geometry.start_deg=-900 geometry.arc_deg=1800 geometry.pitch=22"
    keys += " geometry.rows=8 geometry.row_size=5 geometry.bins=24"
    whole, parts = (
        app(*keys.split(), into="whole"),
        app(*keys.split(), f"memory_gb={0.0034 if 'fbp' in algo else 0.0045}"),
    )
    assert metrics(parts)["slabs"] > 1
    assert metrics(parts)["psnr"] == pytest.approx(metrics(whole)["psnr"], abs=0.5)


def test_a_killed_run_goes_on_from_its_last_slab(app, scan, tmp_path, monkeypatch, capsys):
    expected, solve, seen = volume(app(*scan, *FDK, into="first")), streamed.StreamedRun._solve, []

    def dying(run, slab):
        seen.append(slab.kept.start)
        if len(seen) == 3:
            raise OSError(5, "Input/output error")
        solve(run, slab)

    monkeypatch.setattr(streamed.StreamedRun, "_solve", dying)
    with pytest.raises(SystemExit):
        app(*scan, *FDK)
    app(f"resume={tmp_path / 'run'}", into=None)
    assert seen[3] == seen[2] > 0
    assert torch.equal(volume(tmp_path / "run"), expected)
    assert "going on after 2 finished slabs" in capsys.readouterr().out


@pytest.mark.slow
def test_two_ranks_share_the_slabs(app, scan, tmp_path):
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    torchrun += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    quiet = ["output.figure=false", "output.tensorboard=false", f"hydra.run.dir={tmp_path / 'two'}"]
    command = [*torchrun, "--no-python", shutil.which("ctgrad"), *scan, *FDK, *quiet]
    printed = subprocess.run(
        command, capture_output=True, text=True, check=True, timeout=200
    ).stdout
    alone = app(*scan, *FDK)
    assert torch.equal(volume(tmp_path / "two"), volume(alone))
    assert f"of {(metrics(alone)['slabs'] + 1) // 2}," in printed


def test_a_cap_too_small_is_refused_with_one_that_will_do(app, scan):
    with pytest.raises(SystemExit, match="Even one slab") as refusal:
        app(*scan, "algo=fbp", "memory_gb=0.00001")
    assert metrics(app(*scan, "algo=fbp", re.search(r"memory_gb=[\d.]+\d", str(refusal.value))[0]))


def test_a_slab_for_a_large_gpu_fits_in_a_small_host(monkeypatch):
    card, host, source = SimpleNamespace(total_memory=80e9), 16e9, Source()
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: card)
    monkeypatch.setattr(resources, "memory", lambda: host)
    source.beam = ConeBeam(3000, 2048, 2048, 0.2, 200.0, 1000.0)
    source.grid = source.beam.default_grid()
    source.config = {"memory_gb": "auto", "algo": {"class": "FBP"}, "regularizer": {}}
    A = Projector(source.beam, source.grid)
    rays = max(slab.numbers(A)[0] for slab in resources.slabs(source, torch.device("cuda")))
    assert host / 4 < 4 * rays < host


def test_a_disk_too_small_is_refused_at_the_start(app, scan, monkeypatch, tmp_path):
    usage = shutil.disk_usage(tmp_path)._replace(free=100_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(SystemExit, match=r"needs 0\.14 MB on the disk.*0\.10 MB free"):
        app(*scan, *FDK)


def test_the_dry_run_gives_plain_numbers(app, scan, capsys):
    app(
        *scan,
        "algo=fbp",
        "grid.size=[6000,2400,2400]",
        "grid.spacing=0.01",
        "memory_gb=4",
        "dry_run=true",
    )
    printed = capsys.readouterr().out
    assert re.search(r"about 3\.\d GB of 4\.0 GB on cpu, for each of \d+ slabs", printed)
    assert "disk needed for the output: 138 GB" in printed
    assert re.search(r"time: roughly [\d.,]+ (s|min|h),", printed)


def test_rows_or_a_centre_pick_slices_of_the_volume(app, scan, capsys):
    whole = volume(app(*scan, "algo=fbp", into="whole"))
    part = app(*scan, "algo=fbp", "grid.size=[4,10,24]", "grid.center=[14,3,0]", into="part")
    assert distance(volume(part), whole[42:46, 4:14]) < 1e-5
    assert re.search(r"only \d+ of 64 rows", capsys.readouterr().out)
    rows = app(*scan[:-2], "algo=fbp", "data.rows=40:52", "grid.size=24", "grid.spacing=1")
    assert OmegaConf.load(rows / "config.yaml").grid.center == pytest.approx([14, 0, 0])
    assert distance(volume(rows)[1:-1], whole[39:49]) < 1e-3


def test_slabs_write_the_files_and_the_choices_of_a_whole_run(app, scan):
    keys = *scan, "algo=pdhg", "algo.iterations=5", "output.arrays=true"
    runs = whole, parts = app(*keys, into="whole"), app(*keys, PDHG[-1])
    assert metrics(parts)["slabs"] > 1
    assert {each.name for each in parts.iterdir()} == {each.name for each in whole.iterdir()}
    arrays = [np.load(each / "details.npz") for each in runs]
    assert {*arrays[0]} == {*arrays[1]}
    assert np.array_equal(arrays[0]["sinogram"], arrays[1]["sinogram"])
    weights = [OmegaConf.load(each / "config.yaml").regularizer.weight for each in runs]
    assert weights[1] == pytest.approx(weights[0], rel=0.1)


@pytest.mark.slow
def test_slabs_warn_as_a_whole_run_does(app, scan, tmp_path, capsys):
    y = np.load(tmp_path / "scan.npy") + 0.5 * Ellipse((-3, 2, 9), (2, 2, 2)).chords(BEAM).numpy()
    np.save(tmp_path / "scan.npy", y)
    outline = np.zeros((60, 24, 24), "f4")
    outline[10, 12, 12] = 1  # and not where the metal is
    np.save(tmp_path / "outline.npy", outline)
    keys = *scan, "algo=fs_pdhg", "algo.iterations=10", f"algo.metal.outline={tmp_path}/outline.npy"
    for more in ([], ["memory_gb=0.045"]):
        run = app(*keys, *more, into=f"run{len(more)}")
        assert "leaves a trace unexplained" in capsys.readouterr().out
    assert metrics(run)["slabs"] > 1
