# Few views: total generalised variation, under a bound on the misfit.
defaults: [/shared/adm@_here_, _self_]

name: tgv_adm
order: 2
p: 1.0
