defaults: [/shared/experiment@_here_, _self_]

title: "FS-PDHG with three kinds of weight"
widen: 4
scans:
  NCAT: data=ncat metric=hu_rmse_outside_metal algo.iterations=2000
  head: data=head metric=hu_rmse_outside_metal algo.iterations=2000
methods:
  binary trace: algo.metal.mask=trace regularizer.strength=0.125,0.25,0.5,1
  overlap only: algo.metal.mask=overlap regularizer.strength=0.125,0.25,0.5,1
  overlap and starved: algo.metal.mask=full regularizer.strength=0.125,0.25,0.5,1
columns: [hu_rmse_outside_metal, hu_rmse_near_metal, psnr, ssim, iterations]
