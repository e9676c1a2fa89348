"""A first reconstruction

Simulate a noisy fan-beam scan of a chest. Reconstruct it by filtered backprojection (FBP) and by
total variation (TV).
"""

import sys

import matplotlib.pyplot as plt

import ctgrad
from ctgrad import phantoms, physics

size = int(sys.argv[1]) if len(sys.argv) > 1 else 192  # pixels across

# Lengths are in mm. The projector joins a scanner to a grid.
grid = ctgrad.Grid((size, size), spacing=358 / size)
beam = ctgrad.FanBeam(2 * size, 2 * size, 400 / size, source_to_axis=541, source_to_detector=949)
A = ctgrad.Projector(beam, grid)

# A sinogram holds line integrals, as (views, bins).
scan = phantoms.simulate(phantoms.thorax(None), beam, grid, noise=physics.PoissonNoise(2e4))

# A solver needs no settings: its weight follows the noise in the scan. Images are in 1/mm.
images = {
    "Phantom": scan.reference,
    "FBP": ctgrad.fbp(scan.sinogram, A),
    "TV": ctgrad.PDHG(ctgrad.TV())(scan.sinogram, A),
}
images = {title: 1000 * (image / scan.water - 1) for title, image in images.items()}  # HU

# Show the images side by side.
_, panels = plt.subplots(1, len(images), figsize=(3 * len(images), 3.2), layout="tight")
for panel, (title, image) in zip(panels, images.items(), strict=True):
    panel.imshow(image, cmap="gray", vmin=-300, vmax=400)
    panel.set(title=title, xticks=[], yticks=[])
plt.show()
