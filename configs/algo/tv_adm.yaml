# Few views: total variation, under a bound on the misfit.
defaults: [/shared/adm@_here_, _self_]

name: tv_adm
order: 1
p: 1.0
