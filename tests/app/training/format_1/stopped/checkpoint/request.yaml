format: 1
grid:
  size: 24
  spacing: null
  center: null
device: auto
backend: auto
compile: false
seed: 0
weights: null
model: null
state_dict: null
memory_gb: auto
dry_run: false
resume: true
sweep: {}
metric: auto
output:
  formats: []
  overwrite: false
  figure: false
  masks: false
  arrays: false
  tensorboard: false
  checkpoint_seconds: 60
geometry:
  angles: 12
  angles_file: null
  angles_unit: auto
  start_deg: null
  arc_deg: null
  bins: 36
  bin_size: null
  center: null
  source_to_axis: null
  source_to_detector: null
  rows: null
  row_size: null
  center_row: null
  pitch: null
  roll_deg: null
  tilt_deg: null
  yaw_deg: null
  kind: null
  curved: null
noise:
  class: PoissonNoise
  photons: 100000.0
  electronic: 0.0
operator:
  _target_: null
data_term:
  name: least_squares
  class: LeastSquares
regularizer:
  name: tv
  class: TV
  weight: null
  strength: 1.0
  isotropic: true
algo:
  iterations: 4
  tol: 0
  lower: 0.0
  upper: null
  balance: 1.0
  precondition: true
  inner_steps: 3
  extrapolate: true
  multiplier_step: null
  primal_step: null
  sinogram_step: null
  dual_step: null
  name: pdhg
  class: PDHG
data:
  kvp: 120
  aluminium: 6.0
  copper: 0.0
  energy: null
  precorrect: true
  oversample: 2
  implants: null
  view_step: 1
  edges: null
  basis: null
  match_scale: false
  scatter: 0.0
  bowtie: 0.0
  focal_spot: 0.0
  detector_blur: 0.0
  name: random
  source: random
  grid:
    shape:
    - 128
    - 128
    spacing: 2.5
  scanner:
    kind: fan
    angles: 180
    bins: 192
    bin_size: 4.4
    source_to_axis: 541.0
    source_to_detector: 949.075
train:
  minutes: null
  steps: 8
  batch: 2
  accumulate: 1
  optimizer: soap
  rate: 0.1
  parameters: null
  per_iteration: true
  iterations: null
  differentiate: unroll
  precision: 32-true
  workers: 0
  validate_on: 1
  name: supervised
  loss: log_mse
  validation: 0.15
  augment: true
  bound: false
  photons: null
  views: null
  arc_deg: null
  implants: null
  any_scanner: false
experiment:
  title: null
