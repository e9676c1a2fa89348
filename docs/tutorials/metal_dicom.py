"""Removing metal artifacts from DICOM

Without raw data, the slice itself is projected and mended. On the command line this is
`ctgrad data=reconstructed data.path=slice.dcm`.
"""

import sys

import matplotlib.pyplot as plt

import ctgrad
from ctgrad import phantoms, scans

size = int(sys.argv[1]) if len(sys.argv) > 1 else 192  # pixels across

# This part stands in for your scanner: it writes a slice with streaks.
grid = ctgrad.Grid((size, size), spacing=358 / size)
beam = ctgrad.FanBeam(4 * size, 2 * size, 400 / size, source_to_axis=541, source_to_detector=949)
A = ctgrad.Projector(beam, grid)
scan = phantoms.simulate(phantoms.thorax("steel"), beam, grid)
streaked = ctgrad.fbp(scan.sinogram, A, "hann")
scans.write_image("slice.dcm", streaked, grid.spacing, water=float(scan.water), overwrite=True)

# One call reads a file or a series, and writes a derived one.
scans.correct_metal("slice.dcm", "corrected.dcm", overwrite=True)
images = {name: scans.read_image(name).values for name in ("slice.dcm", "corrected.dcm")}

# Show the images side by side.
_, panels = plt.subplots(1, len(images), figsize=(3 * len(images), 3.2), layout="tight")
for panel, (title, image) in zip(panels, images.items(), strict=True):
    panel.imshow(image, cmap="gray", vmin=-300, vmax=400)
    panel.set(title=title, xticks=[], yticks=[])
plt.show()
