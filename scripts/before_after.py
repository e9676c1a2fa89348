"""Draw the README's picture: `python scripts/before_after.py docs/before_after.png`."""

import sys

from matplotlib.figure import Figure

import ctgrad
from ctgrad import phantoms, physics

beam, grid = ctgrad.FanBeam(984, 888, 1.024, 541.0, 949.075), ctgrad.Grid((256, 256), 0.9)
A = ctgrad.Projector(beam, grid)
scan = phantoms.simulate(phantoms.head(), beam, grid, noise=physics.PoissonNoise(1e6))
images = {
    "FBP": ctgrad.fbp(scan.sinogram, A),
    "poly_mar": ctgrad.PolyMAR()(scan.sinogram, A),
    "the phantom": scan.reference,
}
figure = Figure((7.2, 3.0), dpi=100, facecolor="black")
for index, (name, image) in enumerate(images.items()):
    axes = figure.add_axes((index / 3, 0, 1 / 3, 0.91))
    axes.imshow(1000 * (image[6:-6, 24:-24] / scan.water - 1), cmap="gray", vmin=-200, vmax=250)
    axes.set_title(name, color="white", fontsize=11, pad=3)
    axes.set_axis_off()
figure.savefig(sys.argv[1])
