# Try a Slurm sweep on this machine. All its jobs start at once.
defaults: [submitit_local, _self_]

timeout_min: 120
gpus_per_node: ${ctgrad_gpus:}   # a job sees only as many as it asks for
