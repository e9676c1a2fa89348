# Few views: total p-variation, under a bound on the misfit.
defaults: [/shared/adm@_here_, _self_]

name: tpv_adm
order: 1
p: 0.9
