# Jobs side by side on this machine: one for each GPU, or a few that share out the CPU's threads.
defaults: [joblib, _self_]

n_jobs: ${ctgrad_workers:}
