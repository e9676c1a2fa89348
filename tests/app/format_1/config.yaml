format: 1
grid:
  size: 48
  spacing: 7.466666666666666
device: auto
backend: auto
seed: 0
memory_gb: auto
dry_run: false
resume: false
sweep: {}
metric: auto
output:
  formats: []
  overwrite: false
  figure: true
  masks: false
  arrays: false
  tensorboard: true
  checkpoint_seconds: 60
geometry:
  angles: 48
  angles_file: null
  angles_unit: auto
  start_deg: null
  arc_deg: null
  bins: 96
  bin_size: 9.472
  center: 47.5
  source_to_axis: 541.0
  source_to_detector: 949.075
  rows: null
  row_size: null
  center_row: null
  pitch: null
  roll_deg: null
  tilt_deg: null
  yaw_deg: null
  kind: fan
  curved: null
noise:
  class: PoissonNoise
  photons: 100000.0
  electronic: 0.0
regularizer:
  name: aitv
  class: AITV
  alpha: 0.75
  weight: 3.1253743171691895
  strength: 1.0
  smoothing: 0.0
  edge_rate: 0.05
data:
  kvp: 120
  aluminium: 6.0
  copper: 0.0
  energy: null
  precorrect: true
  oversample: null
  implants: null
  view_step: 1
  scanner:
    kind: fan
    angles: 984
    bins: 888
    bin_size: 1.024
    source_to_axis: 541.0
    source_to_detector: 949.075
  name: ncat
  source: phantom
  phantom: thorax
  metal: titanium
  grid:
    shape:
    - 256
    - 256
    spacing: 1.4
algo:
  iterations: 30
  tol: 0.0002
  lower: 0.0
  upper: null
  balance: 1.0
  precondition: true
  inner_steps: 3
  extrapolate: true
  multiplier_step: 0.0770958960056305
  primal_step: 0.001079594949260354
  sinogram_step: 3.8912577629089355
  dual_step: 115.78416442871094
  metal:
    class: MetalMasks
    mask: full
    threshold: 0.0918470174074173
    starved: 0.94
  name: fs_pdhg
  class: FSPDHG
experiment:
  title: null
