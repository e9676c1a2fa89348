# Non-local means, for sqs.
name: non_local
class: NonLocal
weight: null      # β; by default it follows the noise in each energy bin
strength: 1.0     # multiplies the weight: 2 smooths more, 0.5 less
guide: null       # the path of an image on the same grid; by default FBP
joint: true       # one guide from all energy bins
bandwidth: 1.5    # as a multiple of the guide's noise
reach: null       # pixels: 2 in 2D and 1 in 3D
patch: 1
