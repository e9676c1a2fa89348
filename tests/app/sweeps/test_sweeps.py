"""Batched sweeps, multiruns on real launchers, ranks, and experiments."""

import csv
import shutil

import numpy as np
import pytest
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf
from scipy import stats

from ctgrad.app import settings
from ctgrad.app.sweeps import points, tables
from ctgrad.app.sweeps.comparison import f_and_t
from tests.app.folders import QUIET, SMALL, finish, image, metrics, stack, start

SHORT = (*SMALL, "algo.iterations=10")
TWO_RANKS = ("-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1")
TWO_RANKS += ("--nproc-per-node=2", "--")


def rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def batches(monkeypatch):
    """The size of each batch that is solved."""
    solve, sizes = points.solve, []
    monkeypatch.setattr(points, "solve", lambda *a: sizes.append(len(a[3])) or solve(*a))
    return sizes


@pytest.mark.slow
def test_a_batched_sweep_equals_single_runs_and_is_not_done_twice(app, batches):
    grid = "regularizer.strength=0.5,2", "seed=range(2)", "noise.photons=[1e4,1e5]"
    sweep = app(*SHORT, *grid, figure=True)
    assert batches == [8]
    table = rows(sweep / "sweep.csv")
    assert [float(row["psnr"]) for row in table] == sorted(float(r["psnr"]) for r in table)[::-1]
    for row in table[::7]:
        keys = [f"{key}={row[key]}" for key in ("regularizer.strength", "seed", "noise.photons")]
        alone = app(*SHORT, *keys, into=f"alone{row['job']}")
        np.testing.assert_allclose(image(sweep / row["job"]), image(alone), atol=1e-6)
    assert (sweep / table[0]["job"] / "figure.png").exists()
    assert (sweep / "sweep.png").exists()
    assert len(list((sweep / "tensorboard" / "sweep").iterdir())) == 8
    shutil.rmtree(sweep / "5")
    app(*SHORT, *grid)
    assert batches == [8, 1]


def test_a_report_leaves_out_other_results_in_its_folder(app):
    app(*SMALL, "algo=fbp", into="run/single")
    app(*SMALL, "algo=fbp", "algo.cutoff=0.3,0.6,1")
    sweep = app(*SMALL, "algo=fbp", "algo.cutoff=0.2,0.4", "output.overwrite=true")
    assert {row["algo.cutoff"] for row in rows(sweep / "sweep.csv")} == {"0.2", "0.4"}


def test_jobs_from_a_saved_config_get_a_report_in_the_named_folder(app, tmp_path):
    saved = app(*SMALL, "algo=fbp") / "config.yaml"
    app("hydra.run.dir=jobs", "seed=1,2", "-m", "--config-path", saved, into=None)
    assert len(rows(tmp_path / "jobs" / "sweep.csv")) == 2


@pytest.mark.slow
def test_an_experiment_takes_keys_that_only_some_methods_have(app):
    keys = *SMALL, "experiment=metal_weights", "experiment.only=[head,a,b]", "algo.iterations=5"
    keys += "+experiment.methods.a='algo=cgls'", "+experiment.methods.b='algo=tv_adm'"
    table = rows(app(*keys, "algo.p=0.5,1") / "table.csv")
    assert ["algo.p" in row["tuned"] for row in table] == [False, True]
    with pytest.raises(SystemExit, match="no run of this experiment"):
        app(*keys, "algo.q=0.5", into="other")
    app(*SMALL, "algo=fbp", into="single")
    with pytest.raises(SystemExit, match="earlier result"):
        app(*keys, into="single")


def test_a_sweep_is_split_to_fit_memory(app, batches):
    app(*SHORT, "regularizer.alpha=0,0.25,0.5,0.75,1", "memory_gb=0.007")
    assert batches == [2, 2, 1]


@pytest.mark.slow
def test_a_point_that_diverges_does_not_sink_its_batch(app):
    steps = "algo.multiplier_step=0.1", "algo.primal_step=1e-4,1e4,2e-4,-1", "algo.lower=null"
    table = rows(app(*SHORT, *steps) / "sweep.csv")
    errors = {row["job"]: row["error"] for row in table}
    assert (errors["0"], errors["2"]) == ("", "")
    assert "diverged" in errors["1"]
    assert "above 0" in errors["3"]


@pytest.mark.slow
def test_two_joblib_workers_with_a_failing_job(app, tmp_path, capsys):
    keys = *SHORT, "algo=cgls", "data.metal=iron,cheese,gold"
    workers = "hydra/launcher=workers", "hydra.launcher.n_jobs=2"
    finish(start("-m", *workers, *keys, *QUIET, "hydra.sweep.dir=run", cwd=tmp_path))
    table = {row["data.metal"]: row for row in rows(tmp_path / "run" / "sweep.csv")}
    assert "unknown material" in table["cheese"]["error"]
    assert min(float(table[name]["ssim"]) for name in ("iron", "gold")) > 0.3
    app("-m", *keys)
    assert capsys.readouterr().out.count("is finished already") == 2


@pytest.mark.slow
def test_submitit_in_local_mode(tmp_path):
    keys = "hydra/launcher=slurm_local", "algo=fbp", "algo.filter=ramp,hann", *SMALL, *QUIET
    printed = finish(start("-m", *keys, cwd=tmp_path))
    (table,) = tmp_path.glob("multirun/*/sweep.csv")
    assert {row["algo.filter"] for row in rows(table) if row["psnr"]} == {"ramp", "hann"}, printed


@pytest.mark.slow
def test_an_optuna_search_gets_the_metric(app):
    search = "hydra/sweeper=search", "hydra.sweeper.n_trials=4", "metric=rmse"
    sweep = app("-m", *search, *SHORT, "regularizer.strength=interval(0.1,8)")
    best = OmegaConf.load(sweep / "optimization_results.yaml")
    assert best.best_value == min(metrics(sweep / str(n))["rmse"] for n in range(4))


def test_the_slurm_config_composes():
    with initialize_config_dir(str(settings.CONFIGS), version_base="1.3"):
        config = compose("config", ["hydra/launcher=slurm"], return_hydra_config=True)
    assert config.hydra.launcher._target_.endswith("SlurmLauncher")
    assert config.hydra.launcher.gpus_per_node == 1


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["slices", "views"])
def test_two_ranks_give_the_image_of_one(app, tmp_path, kind):
    cone = (
        "data=torso",
        "grid.size=16",
        "geometry.angles=12",
        "geometry.bins=24",
        "geometry.rows=24",
    )
    keys = (*(cone if kind == "views" else stack(tmp_path, 5)), "algo=pdhg", "algo.iterations=10")
    finish(start(*keys, *QUIET, "hydra.run.dir=ranks", cwd=tmp_path, launcher=TWO_RANKS))
    np.testing.assert_allclose(image(tmp_path / "ranks"), image(app(*keys)), atol=2e-6)


@pytest.mark.slow
def test_an_experiment_keeps_each_methods_best(app):
    keys = "algo.iterations=5", "regularizer.strength=0.5,1,2"
    run = app("experiment=metal_weights", "experiment.only=[NCAT]", *SMALL, *keys)
    table = rows(run / "table.csv")
    assert [row["scan"] for row in table] == ["NCAT"] * 3
    keys = *keys, "algo.metal.mask=trace"
    sweep = rows(app(*SMALL, *keys, "metric=hu_rmse_outside_metal", into="sweep") / "sweep.csv")
    assert float(table[0]["psnr"]) == pytest.approx(float(sweep[0]["psnr"]), abs=1e-4)
    assert (run / "figure.png").exists()


def test_f_and_t_tests():
    noise = np.random.default_rng(0).normal(size=(3, 60))
    for other, kind in ((noise[1] + 0.5, "Student"), (3 * noise[2], "Welch")):
        _, chance, name, _, p = f_and_t(noise[0], other)
        assert name == kind
        assert chance == pytest.approx(stats.bartlett(noise[0], other).pvalue, rel=0.05, abs=1e-6)
        assert p == pytest.approx(
            stats.ttest_ind(noise[0], other, equal_var=False).pvalue, rel=0.02
        )


def test_users_text_stays_text(tmp_path):
    tables.write_csv(tmp_path / "t.csv", ["a", "b", "c"], [["=cmd()", -1.5, 'x,"y"\nz']])
    assert rows(tmp_path / "t.csv") == [{"a": "'=cmd()", "b": "-1.5", "c": 'x,"y"\nz'}]
    assert tables.markdown(["a"], [["<b>|\n"]]).splitlines()[2] == r"| \<b\>\| |"
