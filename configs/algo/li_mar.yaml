# Metal: linear interpolation across its trace.
defaults: [/shared/finding@metal, _self_]

name: li_mar
class: LIMAR
iterations: 1
tol: 1.0e-3
margin: 1        # bins by which the trace is widened
filter: cosine
