"""Spectral CT

Reconstruct the energy bins of a photon-counting scan together, and split them into materials.
"""

import sys

import matplotlib.pyplot as plt

import ctgrad
from ctgrad import phantoms, physics

size = int(sys.argv[1]) if len(sys.argv) > 1 else 128  # pixels across

# Split the spectrum of a tube into six bins, and count the photons in each.
A = ctgrad.Projector(ctgrad.ParallelBeam(size, size, 38.4 / size))
bins = physics.Spectrum.tube(80, aluminium=2.0).split([20, 28, 33, 40, 50, 60, 80])  # keV
scan = phantoms.simulate(phantoms.spectral(), A.beam, A.grid, bins, physics.PoissonNoise(1e5))

# The sinogram is (energy bins, views, bins). The low-rank prior shares edges among the bins.
joint = ctgrad.SQS(ctgrad.TV() + ctgrad.LowRank(), iterations=40)(scan.sinogram, A)

# Each material has its own attenuation in each bin. With that table, each pixel is split into
# concentrations.
basis = physics.material_basis(["water", "bone", "iodine", "gadolinium"], bins)
_, _, iodine, gadolinium = physics.decompose(joint, basis)  # mg/mL
images = {
    "FBP, 33 to 40 keV": ctgrad.fbp(scan.sinogram[2], A),
    "TV and low rank": joint[2],
    "Iodine": iodine,
    "Gadolinium": gadolinium,
}

# Show the images side by side.
_, panels = plt.subplots(1, len(images), figsize=(3 * len(images), 3.2), layout="tight")
for panel, (title, image) in zip(panels, images.items(), strict=True):
    panel.imshow(image, cmap="gray", vmin=0)
    panel.set(title=title, xticks=[], yticks=[])
plt.show()
