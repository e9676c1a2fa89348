# Linear interpolation across the metal's trace.
name: li_mar
class: LIMAR
iterations: 1
tol: 1.0e-3
margin: 1        # bins by which the trace is widened
filter: cosine
metal:
  class: MetalMasks
  threshold: null   # in 1/mm; by default it follows the scan
