"""A sweep

Give a key several values, and they are solved as one batch. The run's folder gets a ranked table,
and a folder for each point.
"""

import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np

size = int(sys.argv[1]) if len(sys.argv) > 1 else 128  # pixels across

# Three strengths make one batch. This scan has a reference, so the table is ranked by PSNR.
scan = f"data=ncat data.metal=none noise.photons=1e4 grid.size={size} geometry.bins={2 * size}"
sweep = f"algo=pdhg regularizer.strength=0.1,0.7,5 geometry.angles={size} hydra.run.dir=sweep"
subprocess.run(f"ctgrad {scan} {sweep}".split(), check=True)

# The points are numbered in the order in which their values were typed.
images = {
    f"strength = {strength}": np.load(f"sweep/{number}/reconstruction.npy")
    for number, strength in enumerate([0.1, 0.7, 5])
}

# Show the images side by side.
_, panels = plt.subplots(1, len(images), figsize=(3 * len(images), 3.2), layout="tight")
for panel, (title, image) in zip(panels, images.items(), strict=True):
    panel.imshow(image, cmap="gray", vmin=0.012, vmax=0.028)
    panel.set(title=title, xticks=[], yticks=[])
plt.show()
