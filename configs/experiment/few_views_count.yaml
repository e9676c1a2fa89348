# PSNR against the count of views, on a phantom with smooth shading and without noise.
defaults: [/shared/experiment@_here_, _self_]
title: "From 9 to 36 views without noise"
widen: 4
scans:
  views_9: data=polynomial data.oversample=1 geometry.angles=9
  views_13: data=polynomial data.oversample=1 geometry.angles=13
  views_18: data=polynomial data.oversample=1 geometry.angles=18
  views_36: data=polynomial data.oversample=1 geometry.angles=36
methods:
  TV as published: algo=tv_adm_paper algo.mu=512 algo.alpha_1=1 algo.iterations=800
  TpV as published: algo=tpv_adm_paper algo.p=0.7 algo.mu=512 algo.alpha_1=1 algo.iterations=800
  TGV as published: algo=tgv_adm_paper algo.mu=512 algo.alpha_1=1 algo.iterations=800
  TGpV as published: algo=tgpv_adm_paper algo.p=0.7 algo.mu=512 algo.alpha_1=1 algo.iterations=800
  TV: >-
    algo=tv_adm algo.misfit=0 algo.tol=5e-5 algo.iterations=12000
  TpV: >-
    algo=tpv_adm algo.misfit=0 algo.tol=5e-5 algo.iterations=12000 algo.inertia=0.99 algo.p=0,0.25,0.5,0.75
  TGV: >-
    algo=tgv_adm algo.misfit=0 algo.tol=5e-5 algo.iterations=12000 algo.ratio=1,2,4
  TGpV: >-
    algo=tgpv_adm algo.misfit=0 algo.tol=5e-5 algo.iterations=12000 algo.inertia=0.99 algo.p=0,0.25,0.5,0.75 algo.ratio=1,2
columns: [psnr, ssim, iterations]
window: wide
