# A closed-form corrector for the hardening in metal.
name: bcmar
class: BCMAR
iterations: 5
tol: 1.0e-3
filter: cosine
metal:
  class: MetalMasks
  threshold: null   # in 1/mm; by default it follows the scan
