"""Beam hardening

An iron casting looks denser at its rim, and fills its own bay with streaks. CPLS removes both, and
needs neither the material nor the spectrum.
"""

import sys

import matplotlib.pyplot as plt

import ctgrad
from ctgrad import phantoms, physics

size = int(sys.argv[1]) if len(sys.argv) > 1 else 256  # pixels across

# Scan iron with the whole spectrum of a tube. `precorrect=False` leaves its hardening in the data.
A = ctgrad.Projector(ctgrad.ParallelBeam(180, size, 40 / size))
tube = physics.Spectrum.tube(160, aluminium=2.0)
y = phantoms.simulate(phantoms.casting(), A.beam, A.grid, tube, precorrect=False).sinogram

# CPLS gets the sinogram alone, and estimates the hardening curve together with the image.
report = ctgrad.CPLS().solve(y, A)  # .details has the spectrum and the hardening curve
images = {"FBP": ctgrad.fbp(y, A), "CPLS": report.image}

# Show the images side by side.
_, panels = plt.subplots(1, len(images), figsize=(3 * len(images), 3.2), layout="tight")
for panel, (title, image) in zip(panels, images.items(), strict=True):
    panel.imshow(image, cmap="gray", vmin=0, vmax=images["FBP"].max())
    panel.set(title=title, xticks=[], yticks=[])
plt.show()
