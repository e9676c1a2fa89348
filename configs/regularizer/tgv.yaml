# Total generalised variation, for ramps and shading.
name: tgv
class: TGV
weight: null      # λ; by default it follows the noise in the data
strength: 1.0     # multiplies the weight: 2 smooths more, 0.5 less
ratio: 2.0        # the cost of a bend over that of an edge
