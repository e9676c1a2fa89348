# Beam hardening: CPLS without sparsity. Stopping early is its only regularisation.
defaults: [cpls, _self_]

name: mac
iterations: 20
strength: 0.0
