# Tables 2 and 13 of Zhang et al. At data.oversample=1 the reconstructing matrix makes the scan.
defaults: [/shared/experiment@_here_, _self_]

title: "90 views with photon noise"
widen: 4
scans:
  mouse_5e6: data=mouse data.oversample=1 geometry.angles=90 noise=poisson noise.photons=5e6
  mouse_2e6: data=mouse data.oversample=1 geometry.angles=90 noise=poisson noise.photons=2e6
  mouse_5e5: data=mouse data.oversample=1 geometry.angles=90 noise=poisson noise.photons=5e5
  polynomial: data=polynomial data.oversample=1 geometry.angles=90 noise=poisson noise.photons=1e6
  mouse_2e6_finer: data=mouse geometry.angles=90 noise=poisson noise.photons=2e6
  polynomial_finer: data=polynomial geometry.angles=90 noise=poisson noise.photons=1e6
methods:
  # The published methods have the values of the paper's noisy smooth phantom.
  TV as published: >-
    algo=tv_adm_paper algo.mu=64 algo.lambda_0=32 algo.lambda_1=32 algo.alpha_1=1 algo.e=1e-5
    algo.iterations=150
  TpV as published: >-
    algo=tpv_adm_paper algo.mu=64 algo.lambda_0=32 algo.lambda_1=32 algo.alpha_1=1 algo.e=1e-5
    algo.iterations=150
  TGV as published: >-
    algo=tgv_adm_paper algo.mu=64 algo.lambda_0=32 algo.lambda_1=32 algo.alpha_1=1 algo.e=1e-5
    algo.iterations=150
  TGpV as published: >-
    algo=tgpv_adm_paper algo.mu=64 algo.lambda_0=32 algo.lambda_1=32 algo.alpha_1=1 algo.e=1e-5
    algo.iterations=150
  TV: algo=tv_adm algo.iterations=4000 algo.strength=0.25,0.4,0.6
  TpV: algo=tpv_adm algo.iterations=4000 algo.strength=0.25,0.4,0.6 algo.p=0.5,0.9
  TGV: algo=tgv_adm algo.iterations=4000 algo.strength=0.25,0.4,0.6 algo.ratio=1,2
  TGpV: algo=tgpv_adm algo.iterations=4000 algo.strength=0.25,0.4,0.6 algo.p=0.5,0.9 algo.ratio=1,2
columns: [psnr, rmse, nrmsd, ssim]
window: wide
