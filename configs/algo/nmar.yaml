# Metal: normalised interpolation across its trace.
defaults: [li_mar, _self_]

name: nmar
class: NMAR
iterations: 3
spread: 0.25   # the prior is flat within this part of soft tissue
