# One Slurm job with one GPU for each run. Set hydra.launcher.partition and .account as needed.
defaults: [submitit_slurm, _self_]

timeout_min: 120
cpus_per_task: 4
gpus_per_node: 1
mem_gb: 16
