"""One run: its files, its errors, and its configs."""

import inspect
import shutil

import numpy as np
import pytest
import torch
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import ctgrad
from ctgrad import phantoms
from ctgrad.app import settings
from ctgrad.app.runs.metrics import compare
from ctgrad.physics import PoissonNoise
from tests.app.folders import SMALL, image, metrics, stack


def test_a_run_writes_its_files_and_equals_the_same_in_python(app, capsys):
    run = app("algo=fs_pdhg", "data=ncat", *SMALL, "output.masks=true", figure=True)
    beam = ctgrad.FanBeam(48, 96, 1.024 * 888 / 96, 541.0, 949.075)
    grid = ctgrad.Grid((48, 48), 1.4 * 256 / 48)
    scan = phantoms.simulate(phantoms.thorax(), beam, grid, noise=PoissonNoise(1e5))
    expected = ctgrad.FSPDHG().solve(scan.sinogram, ctgrad.Projector(beam, grid))
    assert image(run).dtype == np.float32
    np.testing.assert_allclose(image(run), expected.image, atol=2e-5)
    found, truth = metrics(run), scan.reference.numpy()
    assert (found["converged"], found["backend"], found["device"]) == (True, "cpu", "cpu")
    psnr = peak_signal_noise_ratio(truth, image(run), data_range=np.ptp(truth))
    assert found["psnr"] == pytest.approx(psnr, abs=1e-3)
    assert np.asarray(Image.open(run / "figure.png")).std() > 20
    events = EventAccumulator(str(run / "tensorboard")).Reload()
    assert events.Scalars("change")[-1].step == found["iterations"]
    assert {"image", "reference", "fbp"} <= set(events.Tags()["images"])
    assert "converged in" in capsys.readouterr().out
    assert not (run / "checkpoint").exists()


@pytest.mark.parametrize("flag", ["--config-path", "--config-dir"])
def test_the_saved_config_is_filled_in_and_repeats_the_run(app, flag):
    first = app(*SMALL, "algo.iterations=10", "seed=3")
    saved = OmegaConf.load(first / "config.yaml")
    assert min(saved.regularizer.weight, saved.algo.primal_step, saved.algo.metal.threshold) > 0
    assert (saved.geometry.kind, saved.geometry.arc_deg, saved.format) == ("fan", 360, 1)
    np.testing.assert_array_equal(image(app(flag, first, into="again")), image(first))


def test_a_stored_run_of_format_1_still_runs(app):
    folder = settings.CONFIGS.parent / "tests" / "app" / "format_1"
    run = app("--config-path", folder)
    assert metrics(run)["psnr"] == pytest.approx(metrics(folder)["psnr"], abs=0.3)


@pytest.mark.parametrize("algo", sorted({*settings.choices("algo")} - {"auto", "lpd", "unet"}))
def test_every_algo_runs(app, algo):
    """Those that are left out choose or need a training, and have tests of their own."""
    short = [] if algo == "fbp" else ["algo.iterations=6"]
    run = app(f"algo={algo}", *SMALL, *short)
    assert image(run).shape == (48, 48)
    assert metrics(run)["rse"] < 0.5


@pytest.mark.parametrize("algo", ["cgls", "pdhg", "fs_pdhg", "pre_pdhg", "poly_mar", "nmar", "jsr"])
def test_configs_have_the_defaults_of_python(algo):
    with initialize_config_dir(str(settings.CONFIGS), version_base="1.3"):
        config = settings.plain(compose("config", [f"algo={algo}"]))
    made = getattr(ctgrad, config["algo"]["class"])()
    for keys, module in (
        (config["algo"], made),
        (config["regularizer"], made._modules.get("regularizer")),
    ):
        assert keys["class"] == (module and type(module).__name__)
        for name, value in keys.items():
            if name not in ("name", "class") and not isinstance(value, dict):
                assert getattr(module, name.replace("isotropic", "grouped")) == value, name
    assert inspect.signature(type(made)).parameters["iterations"].default == made.iterations


def test_a_choice_brings_its_own_groups_unless_the_user_names_others(app):
    run = app("data=head", "algo=pdhg", "algo.iterations=1", *SMALL)
    saved = OmegaConf.load(run / "config.yaml")
    assert (saved.noise.photons, saved.regularizer.name) == (1e9, "tv")
    others = "noise=gaussian", "regularizer=aitv", "geometry=parallel"
    run = app("data=head", "algo=pdhg", "algo.iterations=5", *SMALL, *others, into="other")
    saved = OmegaConf.load(run / "config.yaml")
    assert (saved.noise.sigma, saved.regularizer.name, saved.geometry.arc_deg) == (
        0.01,
        "aitv",
        180,
    )
    assert metrics(run)["rse"] < 0.2


def test_a_volume(app):
    small = "grid.size=24", "geometry.angles=24", "geometry.bins=32", "geometry.rows=32"
    run = app("data=torso", *small, "algo.iterations=20", "output.formats=[nifti]", figure=True)
    assert image(run).shape == (24, 24, 24)
    assert metrics(run)["psnr"] > metrics(run)["fbp"]["psnr"]
    assert (run / "reconstruction.nii.gz").exists()
    assert (run / "figure.png").exists()


def test_an_image_with_implants(app, tmp_path, capsys):
    x, y = np.meshgrid(*[np.arange(64) - 31.5] * 2)
    np.save(tmp_path / "slice.npy", np.where(x**2 + y**2 < 28**2, 40.0 + 600 * (y < -15), -1000))
    implant = "data.implants=[{material: steel, center: [30, 0], radii: 9}]"
    keys = "data=image", "data.path=slice.npy", "data.spacing=3", "data.energy=70", implant
    run = app(*keys, *SMALL[1:], "geometry.angles=96", "algo=nmar", "output.arrays=true")
    truth = np.load(run / "details.npz")
    hounsfield = 1000 * (truth["reference"] / truth["water"] - 1)
    assert hounsfield[[32, 10, 0], [20, 32, 0]] == pytest.approx([40, 640, -1000], abs=2)
    assert truth["metal"][32, 42] == 1
    assert "one piece of metal" in capsys.readouterr().out


def test_a_scan_without_metal_says_so(app, capsys):
    app(*SMALL, "data.metal=none", "algo.iterations=5")
    assert "no metal found" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["algo=fs_pdgh"], "no algo=fs_pdgh. Did you mean algo=fs_pdhg. Choose from: .*fs_pdhg"),
        (["algo.iteration=3"], "Did you mean algo.iterations"),
        (["algo.iterations=-1"], "iterations must be a whole number"),
        (["regularizer.alpha=high"], "alpha must be a number"),
        (["algo=cgls", "regularizer=tv"], "takes no regularizer.*These do: .*pdhg"),
        (["data=file"], "data.path is needed"),
        (["data=file", "data.path=nowhere.npy"], "nowhere.npy"),
        (["geometry.source_to_detector=100"], "less than source_to_axis"),
        (["geometry=cone"], "scans volumes"),
        (["geometry.pitch=3"], "geometry.pitch scans volumes"),
        (["grid.size=30000"], "needs about .* GB"),
        (["grid.size=[1,2,3]"], "grid.size needs one number or 2"),
        (["device=cuda:99"], "device=cuda:99 cannot be used"),
        (["backend=fast"], "backend must be one of"),
        (["data.metal=stel"], "Did you mean steel"),
        (["data.implants=[{radii: 2}]"], "an implant has a center"),
        (["output.formats=[jpeg]"], "output.formats must be one of"),
        (["algo.primal_step=1e3", "algo.multiplier_step=50", "algo.lower=null"], "diverged"),
        (["data.metal=a (b)"], "in two kinds of quotes"),
        (["format=2"], "configs of format 1"),
        (["resume=nowhere"], "nothing to resume"),
        (["regularizer=none"], "needs a regularizer"),
        (["regularizer=null"], "no regularizer=null. Choose from"),
        (["regularizer.strength=null"], "strength has no automatic value"),
        (["grid=48"], "grid is a section"),
        (["output.overwrite=never"], "must be true or false"),
        (["data=file", "data.path=null"], "data.path is needed"),
        (["data.path=scan.h5"], "add data=file"),
        (["scan.h5"], "data=file data.path=scan.h5"),
    ],
)
def test_a_mistake_gets_a_short_message(app, arguments, message):
    with pytest.raises(SystemExit, match=message) as stop:
        app(*SMALL, *arguments)
    assert len(str(stop.value).splitlines()) <= 4


def test_values_are_taken_as_they_are_meant(app, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    typed = "algo.iterations=1e1", "geometry.curved=no", "output.formats=tiff,hdf5"
    app(*SMALL, *typed, "hydra.run.dir=~/run", into=None)
    run = tmp_path / "home" / "run"
    assert metrics(run)["iterations"] == 10
    assert OmegaConf.load(run / "config.yaml").geometry.curved is False
    assert {file.suffix for file in run.glob("reconstruction*")} == {".npy", ".tif", ".h5"}
    with pytest.raises(SystemExit, match="earlier result"):
        app(*SMALL, "output.overwrite=no", into="home/run")


def test_no_file_of_a_replaced_result_stays(app):
    run = app(*SMALL, "algo=fbp", "output.formats=[tiff,dicom]", "output.arrays=true")
    (run / "reconstruction_kept.npy").touch()
    app(*SMALL, "algo=fbp", "seed=1", "output.overwrite=true")
    left = {file.name for file in run.iterdir()}
    assert left == {"reconstruction.npy", "reconstruction_kept.npy", "config.yaml", "metrics.json"}


def test_a_fan_beam_is_never_guessed(app, tmp_path):
    data = stack(tmp_path, 1)[:2]
    with pytest.raises(SystemExit, match="does not state its geometry"):
        app(*data)
    with pytest.raises(SystemExit, match=r"needs geometry\.source_to_detector"):
        app(*data, "geometry=fan", "geometry.bin_size=1", "geometry.source_to_axis=99")


def test_an_earlier_result_is_replaced_only_when_asked(app):
    run = app("algo=fbp", *SMALL)
    before = {file.name: file.read_bytes() for file in run.iterdir()}
    with pytest.raises(SystemExit, match=r"output\.overwrite=true"):
        app("algo=cgls", *SMALL)
    assert {file.name: file.read_bytes() for file in run.iterdir()} == before
    app("algo=cgls", *SMALL, "output.overwrite=true")
    assert metrics(run)["iterations"] > 0


@pytest.mark.parametrize("name", ["my scan (2), [é].npy", "a=b${c}'d.npy"])
def test_awkward_paths(app, tmp_path, name):
    data = stack(tmp_path, 1)
    shutil.copy(tmp_path / "stack.npy", tmp_path / name)
    run = app("algo=fbp", *data, f"data.path={name}", into="out, put (1)", figure=True)
    np.testing.assert_array_equal(image(run), image(app("algo=fbp", *data)))
    np.testing.assert_array_equal(image(app("--config-path", run, into="again")), image(run))


def test_a_dry_run_reconstructs_nothing(app, tmp_path, capsys):
    run = app(*stack(tmp_path, 3), "dry_run=true")
    assert [file.name for file in run.iterdir()] == ["setup.png"]
    printed = capsys.readouterr().out
    assert "24 views × 32 bins, 3 slices" in printed
    assert "memory needed" in printed


def test_a_stack_in_slabs_equals_its_slices_alone(app, tmp_path):
    run = app(*stack(tmp_path, 11), "algo=pdhg", "algo.iterations=20", figure=True)
    y = torch.from_numpy(np.load(tmp_path / "stack.npy"))
    A = ctgrad.Projector(ctgrad.ParallelBeam(24, 32))
    assert image(run).shape == (11, 32, 32)
    for row in (0, 7, 10):
        np.testing.assert_allclose(
            image(run)[row], ctgrad.PDHG(iterations=20)(y[:, row], A), atol=1e-6
        )


def test_help_lists_the_choices(app, capsys):
    with pytest.raises(SystemExit) as stop:
        app("--help", into=None, figure=True)
    printed = capsys.readouterr().out
    assert not stop.value.code
    assert all(name in printed for name in settings.choices("algo") + settings.choices("data"))


def test_metrics_by_hand():
    truth, metal = np.full((40, 40), 0.02), np.zeros((40, 40))
    truth[0, 0], metal[20, 20] = 0.12, 1
    result = truth + 0.001
    result[19:22, 19:22] += 5  # the metal and its edge do not count in HU
    found = compare(result, truth, 2, np.array(0.02), metal)
    assert found["hu_rmse_near_metal"] == pytest.approx(50)
    assert found["hu_rmse_outside_metal"] == pytest.approx(50)
    scaled = compare(3 * truth, truth, 2)
    assert (scaled["rse"], scaled["nrmsd"], scaled["nmse"]) == pytest.approx((0, 2, 400))
