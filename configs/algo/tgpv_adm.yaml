# Few views: total generalised p-variation, under a bound on the misfit.
defaults: [/shared/adm@_here_, _self_]

name: tgpv_adm
order: 2
p: 0.9
