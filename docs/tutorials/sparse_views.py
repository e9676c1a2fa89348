"""Sparse views

From 36 views, FBP is all streaks. TV turns ramps into steps, and total generalised p-variation
(TGpV) keeps them.
"""

import sys

import matplotlib.pyplot as plt

import ctgrad
from ctgrad import phantoms, physics

size = int(sys.argv[1]) if len(sys.argv) > 1 else 192  # pixels across

# Scan a phantom with ramps and sharp edges from 36 directions, at one energy and with no noise.
grid = ctgrad.Grid((size, size), spacing=25.6 / size)
A = ctgrad.Projector(ctgrad.ParallelBeam(36, 3 * size // 2, 25.6 / size), grid)
scan = phantoms.simulate(phantoms.polynomial(), A.beam, grid, physics.Spectrum.single(15.0))

# Every solver is called in the same way. OS-SART has no prior. `ADM` with `order=1, p=1` is TV, and
# with its defaults it is TGpV.
images = {
    "Phantom": scan.reference,
    "FBP": ctgrad.fbp(scan.sinogram, A),
    "OS-SART": ctgrad.SART(iterations=30, subsets=5)(scan.sinogram, A),
    "TV": ctgrad.ADM(order=1, p=1)(scan.sinogram, A),
    "TGpV": ctgrad.ADM()(scan.sinogram, A),
}

# Show the images side by side.
_, panels = plt.subplots(1, len(images), figsize=(3 * len(images), 3.2), layout="tight")
for panel, (title, image) in zip(panels, images.items(), strict=True):
    panel.imshow(image, cmap="gray", vmin=0, vmax=scan.reference.max())
    panel.set(title=title, xticks=[], yticks=[])
plt.show()
