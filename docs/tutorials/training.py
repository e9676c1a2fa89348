"""Training with one command

The first command trains Learned Primal-Dual on random bodies, scanned from few views. It prints
its validation score beside those of FBP and tuned TV. For your own images, replace `data=random`
with `data=image data.path=FOLDER`.

The second command runs the folder that the first one wrote, on a thorax that it has never seen.
The third is FBP of the same scan. A longer training gives a better image.
"""

import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np

size = int(sys.argv[1]) if len(sys.argv) > 1 else 96  # pixels across

# The same keys describe the scans for the training and for the runs.
scan = f"grid.size={size} geometry.angles={size // 4} geometry.bins={2 * size}"
training = (
    f"train=supervised algo=lpd data=random train.steps={size**3 // 6000} train.validate_on=2"
)
for command in (
    f"{training} hydra.run.dir=model",
    "model=model data=ncat data.metal=none hydra.run.dir=trained",
    "algo=fbp data=ncat data.metal=none hydra.run.dir=fbp",
):
    subprocess.run(["ctgrad", *command.split(), *scan.split()], check=True)

# Each run has written its image into its own folder.
images = {name: np.load(f"{name.lower()}/reconstruction.npy") for name in ("FBP", "Trained")}

# Show the images side by side.
_, panels = plt.subplots(1, len(images), figsize=(3 * len(images), 3.2), layout="tight")
for panel, (title, image) in zip(panels, images.items(), strict=True):
    panel.imshow(image, cmap="gray", vmin=0, vmax=0.035)
    panel.set(title=title, xticks=[], yticks=[])
plt.show()
