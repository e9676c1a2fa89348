# Metal: a closed-form corrector for its hardening.
defaults: [/shared/finding@metal, _self_]

name: bcmar
class: BCMAR
iterations: 5
tol: 1.0e-3
filter: cosine
