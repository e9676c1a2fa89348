"""Training an unrolled network

Ten iterations of a solver are a layer. Learn a TV strength for each, and then run the trained layer
from the command line.
"""

import subprocess
import sys

import matplotlib.pyplot as plt
import torch

import ctgrad
from ctgrad.phantoms import RandomScans

size = int(sys.argv[1]) if len(sys.argv) > 1 else 96  # pixels across

# `PerIteration` gives each of the ten iterations a strength of its own. `tol=0` runs them all.
A = ctgrad.Projector(ctgrad.ParallelBeam(size // 3, size, 300 / size))
strength = ctgrad.PerIteration(torch.nn.Parameter(torch.ones(10)))
layer = ctgrad.PDHG(ctgrad.TV(strength=strength), iterations=10, tol=0)

# Another seed gives other phantoms, so the test scan is unseen.
test = RandomScans(A.beam, A.grid, seed=1, implants=(0, 0))[0]
images = {"Phantom": test.reference, "Untrained": layer(test.sinogram, A).detach()}

# The loop is plain torch. Each scan is simulated when the loader asks for it.
optimiser = torch.optim.Adam(layer.parameters(), lr=0.1)
training = RandomScans(A.beam, A.grid, length=size, implants=(0, 0))
for scans in torch.utils.data.DataLoader(training, batch_size=4):
    optimiser.zero_grad()
    ((layer(scans.sinogram, A) - scans.reference) / 0.02).square().mean().backward()
    optimiser.step()
images["Trained"] = layer(test.sinogram, A).detach()
print({title: f"{(image - test.reference).norm():.4f}" for title, image in images.items()})

# The state dict is all that the command line needs, beside the name of the method.
torch.save(layer.state_dict(), "layer.pt")
command = "ctgrad algo=pdhg algo.iterations=10 algo.tol=0 state_dict=layer.pt data=mouse"
subprocess.run(f"{command} grid.size={size}".split(), check=True)

# Show the images side by side.
_, panels = plt.subplots(1, len(images), figsize=(3 * len(images), 3.2), layout="tight")
for panel, (title, image) in zip(panels, images.items(), strict=True):
    panel.imshow(image, cmap="gray", vmin=0.01, vmax=0.03)
    panel.set(title=title, xticks=[], yticks=[])
plt.show()
