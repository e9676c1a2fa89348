defaults: [/shared/experiment@_here_, _self_]

# PSNR would be decided by the metal's own value, so each method is tuned for the tissue.
title: "Metal artifact reduction, each method tuned for its HU RMSE outside metal"
scans:
  NCAT: data=ncat metric=hu_rmse_outside_metal
  head: data=head metric=hu_rmse_outside_metal
  skull: data=skull metric=hu_rmse_outside_metal
methods:
  FBP: algo=fbp algo.filter=ramp,cosine,hann algo.cutoff=0.4,0.6,1
  CG: algo=cgls algo.iterations=10,15,30
  BCMAR: algo=bcmar algo.filter=ramp,cosine,hann
  LI: algo=li_mar algo.filter=ramp,cosine,hann algo.margin=0,2
  NMAR: algo=nmar algo.filter=ramp,cosine,hann algo.margin=0,2 algo.spread=0.15,0.3
  TV-MAR: algo=tv_mar regularizer.strength=0.5,1,2,4,8
  TV-TV: algo=tv_tv regularizer.strength=1,2 algo.sinogram_prior.strength=0.03,0.3
  JSR: algo=jsr regularizer.strength=0.4,1 algo.sinogram_prior.strength=0.1,0.3,1
  Pre-PDHG: algo=pre_pdhg regularizer.strength=2
  FS-PDHG: algo=fs_pdhg regularizer.strength=1,2,4,8
  poly_mar: algo=poly_mar regularizer.strength=0.5,1,2
columns: [psnr, ssim, hu_rmse_outside_metal, hu_rmse_near_metal, iterations]
