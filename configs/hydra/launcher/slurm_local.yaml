# Try a Slurm sweep on this machine. All its jobs start at once.
defaults: [submitit_local, _self_]

timeout_min: 120
