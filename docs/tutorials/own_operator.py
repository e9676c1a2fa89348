"""Your own operator and data term

A detector with afterglow mixes each view into the next ones. Write that as `forward`, and the
adjoint comes from autograd. A robust data term then ignores a few wild readings.
"""

import sys

import matplotlib.pyplot as plt
import torch

import ctgrad
from ctgrad import phantoms

size = int(sys.argv[1]) if len(sys.argv) > 1 else 128  # pixels across


# An operator needs only `forward`. Here each view keeps a part of the two before it.
class Afterglow(ctgrad.LinearOperator):
    def forward(self, sinogram):  # (batch, views, bins)
        return 0.6 * sinogram + 0.25 * sinogram.roll(1, -2) + 0.15 * sinogram.roll(2, -2)


# A data term needs only `cost`. This one grows as the absolute error, so a wild reading counts for
# little.
class Robust(ctgrad.DataTerm):
    def cost(self, projection, y, values):  # one value for each ray, convex in the projection
        return 0.02 * ((projection - y) ** 2 + 0.02**2).sqrt()


# Make a scan with afterglow, noise, and one wild reading in 200.
grid = ctgrad.Grid((size, size), spacing=230 / size)
beam = ctgrad.FanBeam(size // 2, 2 * size, 260 / size, source_to_axis=541, source_to_detector=949)
A = ctgrad.Projector(beam, grid)
y = Afterglow()(phantoms.simulate(phantoms.head(None), beam, grid).sinogram)
torch.manual_seed(0)
y = y + 0.01 * torch.randn_like(y) + (torch.rand_like(y) < 0.005)

# `@` puts the operator after the projector. Add the two parts one at a time to see what each does.
B = Afterglow() @ A
images = {
    "Projector alone": ctgrad.PDHG(iterations=size)(y, A),
    "With the operator": ctgrad.PDHG(iterations=size)(y, B),
    "And the data term": ctgrad.PDHG(data_term=Robust(), iterations=size)(y, B),
}

# Show the images side by side.
_, panels = plt.subplots(1, len(images), figsize=(3 * len(images), 3.2), layout="tight")
for panel, (title, image) in zip(panels, images.items(), strict=True):
    panel.imshow(image, cmap="gray", vmin=0.01, vmax=0.03)
    panel.set(title=title, xticks=[], yticks=[])
plt.show()
