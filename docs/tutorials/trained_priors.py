"""A low dose, with nothing to tune

We scan a skull with few photons. FBP shows the noise as it is, and `PDHG()` removes it with TV.

The fields of experts is a trained regularizer for the same solver. `photon_weights` tells that
solver to trust the dark rays less. `reconstruct` does all of this by itself: it tries the trained
network and TV on most of the views, keeps what predicts the others best, and prints its choice.
"""

import sys

import matplotlib.pyplot as plt

import ctgrad
from ctgrad import phantoms, physics

size = int(sys.argv[1]) if len(sys.argv) > 1 else 192  # pixels across

# The scan has 20,000 photons a ray. No method below is told that.
A = ctgrad.Projector(ctgrad.ParallelBeam(size, size, 230 / size))
scan = phantoms.simulate(phantoms.skull(None), A.beam, A.grid, noise=physics.PoissonNoise(2e4))
y = scan.sinogram

# The first three are methods of our choice, and the last is the choice of the scan.
images = {
    "FBP": ctgrad.fbp(y, A),
    "TV": ctgrad.PDHG()(y, A),
    "Experts": ctgrad.PDHG(ctgrad.FieldsOfExperts())(y, A, ctgrad.photon_weights(y, A)),
    "reconstruct": ctgrad.reconstruct(y, A),
}
images = {f"{k}, {ctgrad.metrics.psnr(x, scan.reference):.1f} dB": x for k, x in images.items()}

# Show the images side by side.
_, panels = plt.subplots(1, len(images), figsize=(3 * len(images), 3.2), layout="tight")
for panel, (title, image) in zip(panels, images.items(), strict=True):
    panel.imshow(1000 * (image / scan.water - 1), cmap="gray", vmin=-300, vmax=700)
    panel.set(title=title, xticks=[], yticks=[])
plt.show()
