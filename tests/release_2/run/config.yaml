format: 1
grid:
  size: 24
  spacing: 9.6
  center:
  - 0.0
  - 0.0
device: auto
backend: auto
compile: false
seed: 0
state_dict: null
memory_gb: auto
dry_run: false
resume: false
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
  angles: 24
  angles_file: null
  angles_unit: auto
  start_deg: 0.0
  arc_deg: 360.0
  bins: 40
  bin_size: 22.7328
  center: 19.5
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
  photons: 1000000000.0
  electronic: 0.0
operator:
  _target_: null
data_term:
  name: least_squares
  class: LeastSquares
regularizer:
  name: tv
  class: TV
  weight: 30.5672607421875
  strength: 1.0
  isotropic: true
algo:
  iterations: 10
  tol: 0.0002
  lower: 0.0
  upper: null
  balance: 1.0
  precondition: true
  inner_steps: 3
  extrapolate: true
  multiplier_step: 0.30000001192092896
  primal_step: 0.0003310744068585336
  sinogram_step: 1.0
  dual_step: 377.5586242675781
  name: pdhg
  class: PDHG
data:
  kvp: 120
  aluminium: 6.0
  copper: 0.0
  energy: null
  precorrect: true
  oversample: null
  implants: null
  view_step: 1
  edges: null
  basis: null
  match_scale: false
  scatter: 0.0
  bowtie: 0.0
  focal_spot: 0.0
  detector_blur: 0.0
  scanner:
    kind: fan
    angles: 984
    bins: 888
    bin_size: 1.024
    source_to_axis: 541.0
    source_to_detector: 949.075
  name: head
  source: phantom
  phantom: head
  metal: iron
  grid:
    shape:
    - 256
    - 256
    spacing: 0.9
experiment:
  title: null
