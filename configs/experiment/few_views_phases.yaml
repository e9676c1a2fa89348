# Tables 3 to 10 of Zhang et al.: 60 phases of one breath. Each method is tuned on three of them.
defaults: [/shared/experiment@_here_, _self_]
title: "60 breathing phases"
widen: 5
scans:
  # From the paper's 36 views, every method recovers this mouse exactly.
  noise_free: >-
    data=mouse data.oversample=1 geometry.angles=13 algo.misfit=0 algo.tol=1e-4 algo.iterations=8000
  photons_5e6: >-
    data=mouse data.oversample=1 geometry.angles=90 noise=poisson noise.photons=5e6
    algo.iterations=4000 algo.strength=0.25,0.4,0.6
  photons_2e6: >-
    data=mouse data.oversample=1 geometry.angles=90 noise=poisson noise.photons=2e6
    algo.iterations=4000 algo.strength=0.25,0.4,0.6
  photons_5e5: >-
    data=mouse data.oversample=1 geometry.angles=90 noise=poisson noise.photons=5e5
    algo.iterations=4000 algo.strength=0.25,0.4,0.6
methods:
  TV: algo=tv_adm
  TpV: algo=tpv_adm algo.inertia=0.99 algo.p=0.5,0.7
  TGV: algo=tgv_adm algo.ratio=2,4
  TGpV: algo=tgpv_adm algo.inertia=0.99 algo.p=0.5,0.7 algo.ratio=2,4
repeat: data.phase=range(0,0.99,0.0166666667)
tune_on: 3
baseline: TGpV
columns: [psnr, rmse, nrmsd]
window: wide
