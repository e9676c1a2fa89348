"""Your own lab scan

Write a folder of TIFFs with three common faults, and reconstruct it from its path alone. The axis
is off centre, the detector's pixels drift, and nothing says that the scan is a full turn.
"""

import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import tifffile

import ctgrad
from ctgrad import phantoms

size = int(sys.argv[1]) if len(sys.argv) > 1 else 192  # pixels across

# This part stands in for your scanner. Flats are known by their names, such as flat_0.tif.
beam = ctgrad.ParallelBeam(np.arange(2 * size) * np.pi / size, size, 300 / size, center=0.53 * size)
lines = phantoms.simulate(phantoms.head(None), beam, beam.default_grid()).sinogram.numpy()
random = np.random.default_rng(0)
counts = random.poisson(5e4 * random.normal(1, 0.03, size) * np.exp(-lines / 2), (4, *lines.shape))
Path("scan").mkdir(exist_ok=True)
tifffile.imwrite("scan/flat_0.tif", np.full((4, size), 5e4, "uint16"))
for view in range(beam.views):
    tifffile.imwrite(f"scan/view_{view}.tif", counts[:, view].astype("uint16"))

# The run prints each correction that it makes, with the key that turns it off.
command = "ctgrad algo=fbp data=file data.path=scan geometry=parallel output.overwrite=true"
off = f"data.stripes=false geometry.center={(size - 1) / 2} geometry.arc_deg=360"
subprocess.run(f"{command} {off} hydra.run.dir=plain".split(), check=True)
subprocess.run(f"{command} hydra.run.dir=corrected".split(), check=True)
images = {
    "Corrections off": np.load("plain/reconstruction.npy")[0],
    "By default": np.load("corrected/reconstruction.npy")[0],
}

# Show the images side by side.
_, panels = plt.subplots(1, len(images), figsize=(3 * len(images), 3.2), layout="tight")
for panel, (title, image) in zip(panels, images.items(), strict=True):
    panel.imshow(image, cmap="gray", vmin=0, vmax=7 / size)
    panel.set(title=title, xticks=[], yticks=[])
plt.show()
