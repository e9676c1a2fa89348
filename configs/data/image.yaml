# Simulate a scan of your own slice or volume.
defaults:
  - /shared/simulated@_here_
  - /shared/medical@scanner
  - _self_
  - override /noise@_global_.noise: poisson

name: image
source: image
path: ???
key: null
slice: null       # take this one slice of a volume
spacing: null     # mm; by default what the file states
unit: auto        # hu, labels, attenuation (1/mm) or density (the largest value is solid material)
materials: null   # of a label image, from label 0: [air, lung, soft_tissue, bone]
material: water   # of an image of attenuation or density
slices_are: volume   # or energies: each slice is the attenuation in one energy bin
