"""Removing metal artifacts from raw data

Two steel fillings cast streaks across a jaw. NMAR discards the rays through them, and blurs the
teeth beside them. PolyMAR keeps those rays, and estimates how the metal has hardened them.
"""

import sys

import matplotlib.pyplot as plt

import ctgrad
from ctgrad import phantoms, physics

size = int(sys.argv[1]) if len(sys.argv) > 1 else 192  # pixels across

# Scan the base of a skull in a fan beam, with the spectrum of a tube and with photon noise.
grid = ctgrad.Grid((size, size), spacing=230 / size)
beam = ctgrad.FanBeam(2 * size, 2 * size, 260 / size, source_to_axis=541, source_to_detector=949)
A = ctgrad.Projector(beam, grid)

scan = phantoms.simulate(phantoms.skull("steel"), beam, grid, noise=physics.PoissonNoise(2e5))

# Each method finds the metal by itself. MetalMasks(outline=..., margin=...) corrects that.
report = ctgrad.PolyMAR().solve(scan.sinogram, A)
print("pieces of metal:", int(report.details["metal"].max()))
images = {
    "FBP": ctgrad.fbp(scan.sinogram, A),
    "NMAR": ctgrad.NMAR()(scan.sinogram, A),
    "PolyMAR": report.image,
}
images = {title: 1000 * (image / scan.water - 1) for title, image in images.items()}  # HU

# Show the jaw in a narrow window.
_, panels = plt.subplots(1, len(images), figsize=(3 * len(images), 3.2), layout="tight")
for panel, (title, image) in zip(panels, images.items(), strict=True):
    panel.imshow(image[: size // 2, size // 4 : 3 * size // 4], cmap="gray", vmin=-250, vmax=350)
    panel.set(title=title, xticks=[], yticks=[])
plt.show()
