defaults: [/shared/experiment@_here_, _self_]

title: "FS-PDHG by α"
widen: 4
scans:
  NCAT: data=ncat metric=hu_rmse_outside_metal regularizer.strength=0.125,0.25,0.5,1 algo.iterations=2000
methods:
  α = 0: regularizer.alpha=0
  α = 0.25: regularizer.alpha=0.25
  α = 0.5: regularizer.alpha=0.5
  α = 0.75: regularizer.alpha=0.75
  α = 1: regularizer.alpha=1
columns: [hu_rmse_outside_metal, hu_rmse_near_metal, psnr, ssim, relative_error]
