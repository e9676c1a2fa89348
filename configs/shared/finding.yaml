# How metal is found.
class: MetalMasks
method: auto      # sinogram, or threshold as in the paper; auto is the first unless a threshold is given
threshold: null   # in 1/mm; by default it follows the scan
outline: null     # your own: an image file on the grid that is above 0 in metal
margin: 0.0       # mm by which the outline is widened
