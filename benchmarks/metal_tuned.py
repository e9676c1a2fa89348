"""`experiment=metal` on the four XCIST scans in CTGRAD_SAMPLE_DATA, at half their resolution.

    python benchmarks/metal_tuned.py FOLDER [overrides]

The table goes into FOLDER. Every method is tuned for its HU RMSE outside metal. The methods whose
tuning takes longest are left out unless `experiment.only` names them.
"""

import functools
import sys
from pathlib import Path

import numpy as np
import torch
from hydra import compose, initialize_config_dir
from metal_xcist import GROUPS, load
from torch.nn.functional import avg_pool2d

import ctgrad
from ctgrad.app import settings
from ctgrad.app.sources import Data, Source
from ctgrad.app.sweeps import experiment
from ctgrad.app.sweeps.points import Bench

QUICK = "experiment.only=[FBP,BCMAR,LI,NMAR,TV-MAR,FS-PDHG]"


@functools.cache
def halved(name: str) -> tuple[Source, Data]:
    """Every other view, and pairs of bins and of pixels."""
    y, A, reference, cover = load(Path(), name)
    source = Source()
    angles = -np.arange(500) * np.pi / 250
    source.beam = ctgrad.FanBeam(angles, 450, 2.0, 550.0, 950.0, center=225.125, curved=True)
    source.grid = ctgrad.Grid((256, 256), 2 * A.grid.spacing[0])
    planes = np.stack([0.02 * (1 + reference / 1000), cover]).astype("f4")
    truth, metal = avg_pool2d(torch.from_numpy(planes), 2)
    water = torch.tensor(0.02)
    return source, Data(y[::2].unflatten(1, (-1, 2)).mean(2), None, truth, water, metal)


class Scans(Bench):
    def scan(self, config: settings.Config) -> tuple[Source, Data]:
        source, data = halved(config["data"]["name"])
        source.config = config
        return source, data


if __name__ == "__main__":
    folder, *overrides = sys.argv[1:]
    with initialize_config_dir(str(settings.CONFIGS), version_base=None):
        own = [each for each in overrides if each.startswith("experiment")] or [QUICK]
        config = settings.plain(compose("config", ["experiment=metal", *own]))
        keys = "data=ncat data.name={} metric=hu_rmse_outside_metal"
        config["experiment"]["scans"] = {name: keys.format(name) for name in GROUPS["samples"]}
        config["experiment"]["columns"] = ["hu_rmse_outside_metal", "hu_rmse_near_metal", "seconds"]
        experiment.run(config, Path(folder), overrides, bench=Scans())
