"""A clinical helix

A clinical scanner has rows of detectors on a cylinder around the source, and the table moves as it
turns. For a folder of DICOM-CT-PD, `ctgrad algo=fbp data=file data.path=FOLDER` reads all of this.
"""

import sys

import matplotlib.pyplot as plt
import torch

import ctgrad
from ctgrad import phantoms, physics

size = int(sys.argv[1]) if len(sys.argv) > 1 else 96  # pixels across

# State the scanner. The angles go on over three turns, and `pitch` is the mm of one turn. Here that
# is about the height of the rows at the axis.
step = 120 / size
angles = torch.arange(-2 * size, 2 * size) * (1.5 * torch.pi / size)
beam = ctgrad.ConeBeam(
    angles, rows=12, bins=size + 8, bin_size=1.8 * step, source_to_axis=595,
    source_to_detector=1085, pitch=12 * step, curved=True,
)  # fmt: skip
grid = ctgrad.Grid((16, size, size), step)

# Scan a small torso at a low dose.
torso = phantoms.torso().with_implants([])
y = phantoms.simulate(torso, beam, grid, noise=physics.PoissonNoise(5e3)).sinogram

# FBP sees that this is a helix, and weights the rows to suit it.
images = {"FBP": ctgrad.fbp(y, ctgrad.Projector(beam, grid))[8]}

# A solver must explain every ray, and the patient is longer than the grid. So solve on all the
# slices that the rays cross, and keep the middle.
longer = ctgrad.scans.support_grid(beam, grid, across=False)
volume = ctgrad.PDHG(iterations=30)(y, ctgrad.Projector(beam, longer))
images["PDHG"] = volume[len(volume) // 2]

# Show the middle slice of each, in a soft-tissue window.
_, panels = plt.subplots(1, len(images), figsize=(3 * len(images), 3.2), layout="tight")
for panel, (title, image) in zip(panels, images.items(), strict=True):
    panel.imshow(image, cmap="gray", vmin=0.016, vmax=0.03)
    panel.set(title=title, xticks=[], yticks=[])
plt.show()
