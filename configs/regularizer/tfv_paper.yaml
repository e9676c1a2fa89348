# Fractional-order TV as published.
defaults: [tfv, _self_]
name: tfv_paper
border: zero
