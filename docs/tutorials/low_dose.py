"""Low dose, with texture

TV removes noise and leaves flat patches. Fractional TV of an order above 1 leaves softer ones. One
solve gives both, because a parameter may be a batch.
"""

import sys

import matplotlib.pyplot as plt
import torch

import ctgrad
from ctgrad import phantoms, physics

size = int(sys.argv[1]) if len(sys.argv) > 1 else 192  # pixels across

# Scan a skull with textured bone, at 10,000 photons a ray.
A = ctgrad.Projector(ctgrad.ParallelBeam(size, size, 230 / size))
scan = phantoms.simulate(phantoms.skull(None), A.beam, A.grid, noise=physics.PoissonNoise(1e4))

# Two orders in one tensor give two images. Order 1 is TV.
prior = ctgrad.TFV(order=torch.tensor([1.0, 1.4]))
tv, tfv = ctgrad.PDHG(prior)(scan.sinogram, A)
images = {"Phantom": scan.reference, "FBP": ctgrad.fbp(scan.sinogram, A), "TV": tv, "TFV": tfv}
images = {title: 1000 * (image / scan.water - 1) for title, image in images.items()}  # HU

# Show the images side by side.
_, panels = plt.subplots(1, len(images), figsize=(3 * len(images), 3.2), layout="tight")
for panel, (title, image) in zip(panels, images.items(), strict=True):
    panel.imshow(image, cmap="gray", vmin=-400, vmax=1000)
    panel.set(title=title, xticks=[], yticks=[])
plt.show()
