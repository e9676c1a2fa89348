# A later group may replace the choice of an earlier one, and the command line replaces both.
defaults:
  - _self_
  - geometry: auto
  - noise: none
  - operator: none
  - data_term: least_squares
  - regularizer: none
  - algo: fs_pdhg
  - data: ncat
  - train: none
  - experiment: none
  - override hydra/help: ctgrad
  - override hydra/job_logging: none

format: 1
grid:              # by default, the field of view at the detector's resolution
  size: null       # pixels: one number, or [H, W] or [D, H, W]
  spacing: null    # mm, likewise
  center: null     # mm, of its middle: [y, x] or [z, y, x]
device: auto       # the GPU, if there is one
backend: auto      # reference, cpu, triton, astra, tomosipo or torch_radon
compile: false     # run each step as one graph of torch.compile
seed: 0
weights: null      # photons: weight each ray by its noise, which is estimated from the scan
model: null        # the folder of a training: its method, with its weights
state_dict: null   # a file with the trained parameters of the method
memory_gb: auto    # what a run may use: most of the device's memory
dry_run: false     # describe the scan and draw the set-up, without reconstructing
resume: false      # resume=FOLDER goes on with an interrupted run
sweep: {}          # lists of values by key; `regularizer.strength=1,2,4` fills it in
metric: auto       # what ranks a sweep and a search optimises: psnr, or cross_validation without a reference
output:
  formats: []      # besides .npy: tiff, hdf5, nifti, dicom
  overwrite: false
  figure: true
  masks: false     # show the metal's pieces and their trace in the figure
  arrays: false    # write details.npz: sinogram, reference, history, masks, spectrum
  tensorboard: true
  checkpoint_seconds: 60

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S_%f}   # runs started together get a folder each
  output_subdir: null
  job:
    name: ctgrad
  callbacks:
    report:
      _target_: ctgrad.app.cli.SweepReport
