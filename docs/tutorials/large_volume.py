"""A volume larger than memory

Under `memory_gb`, a cone-beam scan is read, reconstructed and written slab by slab. The tiny cap
here makes a small scan behave as a large one does.
"""

import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np

import ctgrad
from ctgrad.phantoms import Ellipse

size = int(sys.argv[1]) if len(sys.argv) > 1 else 128  # pixels across

# This part stands in for your scanner: exact line integrals of a ball with a hollow.
beam = ctgrad.ConeBeam(size, size, size, 160 / size, source_to_axis=500, source_to_detector=800)
ball, hollow = Ellipse((0, 0, 0), (42, 36, 40)), Ellipse((12, 5, 8), (9, 14, 20))
np.save("cone.npy", 0.02 * (ball.chords(beam) - hollow.chords(beam)).float())

# A `.npy` file states no geometry, so the keys do. The run prints each slab as it is done.
scan = f"data=file data.path=cone.npy geometry=cone geometry.bin_size={160 / size}"
scan += " geometry.source_to_axis=500 geometry.source_to_detector=800"
run = f"algo=fbp memory_gb={4e-8 * size**3} hydra.run.dir=volume output.overwrite=true"
subprocess.run(f"ctgrad {scan} {run}".split(), check=True)

# Map the result, so that only the slices that you look at are read.
volume = np.load("volume/reconstruction.npy", mmap_mode="r")
images = {"Axial": volume[len(volume) // 2], "Coronal": volume[::-1, volume.shape[1] // 2]}

# Show the images side by side.
_, panels = plt.subplots(1, len(images), figsize=(3 * len(images), 3.2), layout="tight")
for panel, (title, image) in zip(panels, images.items(), strict=True):
    panel.imshow(image, cmap="gray", vmin=0, vmax=0.025)
    panel.set(title=title, xticks=[], yticks=[])
plt.show()
