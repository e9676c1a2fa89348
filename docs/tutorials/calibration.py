"""Calibrating a geometry

Any length or angle of a beam can be a parameter. Here gradient descent finds the centre of rotation
that makes the scan consistent. For this one parameter, `scans.find_center` is the quicker way.
"""

import sys

import matplotlib.pyplot as plt
import torch

import ctgrad
from ctgrad import phantoms, scans

size = int(sys.argv[1]) if len(sys.argv) > 1 else 96  # pixels across

# Scan a head with an axis that is almost three bins off the middle.
angles, truth = torch.arange(size) * 2 * torch.pi / size, size / 2 + 2.3
grid = ctgrad.Grid((size, size), 260 / size)
beam = ctgrad.ParallelBeam(angles, size, 260 / size, center=truth)
y = phantoms.simulate(phantoms.head(None), beam, grid).sinogram

# State the middle as the centre, but as a parameter. The projector then has a gradient for it.
center = torch.nn.Parameter(torch.tensor((size - 1) / 2))
A = ctgrad.Projector(ctgrad.ParallelBeam(angles, size, 260 / size, center=center), grid)
images = {"As stated": ctgrad.fbp(y, A).detach()}

# With the wrong centre, the projection of the image does not give the scan back. That mismatch is
# the loss.
optimiser = torch.optim.Rprop(A.parameters(), lr=0.5)
for _ in range(20):
    optimiser.zero_grad()
    (A(ctgrad.fbp(y, A)) - y).square().mean().backward()
    optimiser.step()
images["Calibrated"] = ctgrad.fbp(y, A).detach()
print(f"true {truth:.2f}, learned {center.item():.2f}, found {scans.find_center(y, beam):.2f}")

# Show the images side by side.
_, panels = plt.subplots(1, len(images), figsize=(3 * len(images), 3.2), layout="tight")
for panel, (title, image) in zip(panels, images.items(), strict=True):
    panel.imshow(image, cmap="gray", vmin=0, vmax=0.04)
    panel.set(title=title, xticks=[], yticks=[])
plt.show()
