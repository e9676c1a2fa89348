"""Whole commands on two Gloo ranks."""

import contextlib
import csv
import os
import socket
import subprocess
import sys

import pytest
import torch

from ctgrad.app import settings
from tests.app.folders import SMALL, image
from tests.scenes import distance

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback device"),
]
ALGOS = sorted({*settings.choices("algo")} - {"lpd", "unet"})  # those two need a training


def on_two_ranks(program, folder):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    env = os.environ | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": "2"}
    env |= {"GLOO_SOCKET_IFNAME": "lo", "LOCAL_WORLD_SIZE": "2", "OMP_NUM_THREADS": "1"}
    with contextlib.ExitStack() as stack:
        ranks = []
        for rank in "01":
            own = env | {"RANK": rank, "LOCAL_RANK": rank}
            ranks.append(subprocess.Popen([sys.executable, "-c", program], cwd=folder, env=own))
            stack.callback(ranks[-1].kill)
        assert [rank.wait(timeout=400) for rank in ranks] == [0, 0]


def keys(algo):
    short = [] if algo in ("fbp", "auto") else ["algo.iterations=6"]
    return [f"algo={algo}", *SMALL, *short]


def test_every_method_gives_the_image_of_one_process_with_the_default_outputs(app, tmp_path):
    """The first rank alone draws and logs, so none of that may use the shared projector."""
    commands = [[*keys(algo), f"hydra.run.dir=two/{algo}"] for algo in ALGOS]
    on_two_ranks(
        f"""
import sys
from ctgrad.app import cli
from ctgrad.app.runs import watch
watch._IMAGE_EVERY = 5
for command in {commands}:
    sys.argv = ["ctgrad", *command]
    cli.main()
""",
        tmp_path,
    )
    for algo in ALGOS:
        two, one = tmp_path / "two" / algo, app(*keys(algo), into=algo)
        assert distance(*(torch.from_numpy(image(run)) for run in (two, one))) < 1e-3, algo
        assert (two / "figure.png").exists() and (two / "tensorboard").exists(), algo


def test_a_rank_waits_for_a_slower_one_past_the_timeout_of_torch(tmp_path):
    on_two_ranks(
        """
import datetime, pathlib, time, torch
from ctgrad.app import devices
with devices.joined(torch.device("cpu"), pathlib.Path()):
    group = torch.distributed.distributed_c10d._get_default_group()
    group._get_backend(torch.device("cpu"))._set_default_timeout(datetime.timedelta(seconds=1))
    if devices.RANK == 0:
        time.sleep(3)
        pathlib.Path("slow work").touch()
    devices.wait_for_all()
    assert pathlib.Path("slow work").exists()
""",
        tmp_path,
    )


def test_a_multirun_reports_every_job_once(tmp_path):
    command = ["ctgrad", "-m", *SMALL, "hydra.sweep.dir=all"]
    command += ["algo=cgls", "algo.iterations=2,3,-1,4"]
    on_two_ranks(f"import sys, ctgrad.app.cli as c; sys.argv = {command}; c.main()", tmp_path)
    with (tmp_path / "all" / "sweep.csv").open(encoding="utf-8-sig") as file:
        jobs = [(row["job"], bool(row["error"])) for row in csv.DictReader(file)]
    assert sorted(jobs) == [("0", False), ("1", False), ("2", True), ("3", False)]
