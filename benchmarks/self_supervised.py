"""`train=self_supervised` on half the views of a measured scan, scored on the other half.

python benchmarks/self_supervised.py [KEYS OF THE TRAINING]
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
from measured import opened
from timing import table

import ctgrad
from ctgrad.choice.cross_validation import prediction_error

SCAN = "geometry=parallel data.shape=[225,1024] data.truncated=false data.binning=4"
RUN = Path(__file__).parents[1] / "run.py"

if __name__ == "__main__":
    y, A = opened("xradia/xradia_slice0700.2Dsinodata", SCAN)
    grid = ctgrad.Grid((256, 256), A.beam.bin_size)
    few, others = ((y[n::2], ctgrad.Projector(A.beam[n::2], grid)) for n in (0, 1))
    with tempfile.TemporaryDirectory() as folder:
        np.savez(f"{folder}/scan.npz", sinogram=few[0], angles=few[1].beam.angles)
        keys = (
            f"data=file data.path=scan.npz geometry=parallel geometry.center={A.beam.center} "
            f"geometry.bin_size={A.beam.bin_size} grid.size=256 grid.spacing={A.beam.bin_size} "
            "data.truncated=false"
        ).split()
        training = "train=self_supervised", *sys.argv[1:], "hydra.run.dir=model"
        for command in (training, ("model=model", "hydra.run.dir=used")):
            subprocess.run([sys.executable, RUN, *command, *keys], cwd=folder, check=True)
        trained = torch.from_numpy(np.load(f"{folder}/used/reconstruction.npy"))
    images = {
        "FBP, Hann": ctgrad.fbp(*few, "hann"),
        "PDHG()": ctgrad.PDHG()(*few),
        "Trained": trained,
    }
    errors = ([name, f"{prediction_error(x, *others):.5f}"] for name, x in images.items())
    table(["Method", "RMS error on the other views"], errors)
