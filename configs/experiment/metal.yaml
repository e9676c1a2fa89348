defaults: [/shared/experiment@_here_, _self_]

# PSNR would be decided by the metal's own value, so each method is tuned for the tissue.
title: "Metal artifact reduction, each method tuned for its HU RMSE outside metal"
widen: 10
scans:
  NCAT: data=ncat metric=hu_rmse_outside_metal
  head: data=head metric=hu_rmse_outside_metal
  skull: data=skull metric=hu_rmse_outside_metal
methods:
  FBP: algo=fbp algo.filter=ramp,cosine,hann algo.cutoff=0.4,0.6,1
  CG: algo=cgls algo.iterations=10,15,22
  BCMAR: algo=bcmar algo.filter=ramp,cosine,hann
  LI: algo=li_mar algo.filter=ramp,cosine,hann algo.margin=0,1
  TV inpainting: >-
    algo=tv_inpainting algo.iterations=5000 algo.strength=0.01,0.03,0.1 algo.filter=ramp,cosine
    algo.margin=0,1
  NMAR: algo=nmar algo.filter=ramp,cosine,hann algo.margin=0,1 algo.spread=0.15,0.3
  TV-MAR: algo=tv_mar algo.iterations=2000 regularizer.strength=0.125,0.25,0.5
  TV-TV: algo=tv_tv algo.iterations=2000 regularizer.strength=0.125,0.25 algo.sinogram_prior.strength=0.03,0.3
  JSR: algo=jsr algo.iterations=2000 regularizer.strength=0.16,0.4 algo.sinogram_prior.strength=0.1,0.3
  Pre-PDHG as published: algo=pre_pdhg_paper algo.iterations=10000 regularizer.strength=0.25,0.5,1
  # At the printed σ₂ = 300 it still oscillates after thousands of iterations.
  FS-PDHG as published: algo=fs_pdhg_paper algo.sigma_2=20 algo.iterations=10000 regularizer.strength=0.125,0.25,0.5
  Pre-PDHG: algo=pre_pdhg algo.iterations=10000 regularizer.strength=0.25,0.5,1
  FS-PDHG: algo=fs_pdhg algo.iterations=2000 regularizer.strength=0.125,0.25,0.5
  poly_mar: algo=poly_mar algo.iterations=4000 algo.texture=0 regularizer.strength=0.125,0.25,0.5
columns: [hu_rmse_outside_metal, hu_rmse_near_metal, psnr, ssim, iterations, seconds]
