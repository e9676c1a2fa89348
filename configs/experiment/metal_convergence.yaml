defaults: [/shared/experiment@_here_, _self_]

title: "Convergence on one model"
scans:
  NCAT: data=ncat algo.tol=0 algo.iterations=300
methods:
  Pre-PDHG: algo=pre_pdhg
  FS-PDHG as printed: algo.precondition=false algo.inner_steps=0 algo.extrapolate=false
  FS-PDHG, extrapolated: algo.precondition=false algo.inner_steps=0
  FS-PDHG: algo=fs_pdhg
columns: [psnr, ssim, hu_rmse_outside_metal, hu_rmse_near_metal]
curves: true
