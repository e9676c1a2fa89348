# Figure 3 of Chen, Guo and Lu. Their noise is 5 on an image from 0 to 255, which is 5e-4 here.
defaults: [/shared/experiment@_here_, _self_]
title: "SART, TV and fractional TV from few views"
widen: 4
scans:
  noise_free: data=low_dose data.oversample=1 noise=none
  printed_noise: data=low_dose data.oversample=1 noise.sigma=5e-4
  low_dose: data=low_dose data.oversample=1 noise.sigma=0.02
methods:
  SART: algo=sart algo.relaxation=1.8 algo.tol=2e-5 algo.iterations=100,300
  # The paper gives no scale for its image, so its μ of 0.05 or 0.2 only starts the grid.
  TV as published: algo=tfv_paper regularizer.order=1 algo.mu=0.05,0.2,0.8
  TFV as published: algo=tfv_paper algo.mu=0.05,0.2,0.8
  # PDHG reaches the minimum at a small weight, where the paper's scheme stalls.
  TV: >-
    algo=pdhg regularizer=tfv regularizer.order=1 regularizer.strength=0.125,0.25,0.5
    algo.tol=2e-5 algo.iterations=5000
  TFV: >-
    algo=pdhg regularizer=tfv regularizer.order=1.2 regularizer.strength=0.125,0.25,0.5
    algo.tol=2e-5 algo.iterations=5000
columns: [psnr, nmse, ssim, iterations]
