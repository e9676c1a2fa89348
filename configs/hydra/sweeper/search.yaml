# An Optuna search for the best `metric`, over ranges such as 'regularizer.strength=interval(0.2,5)'.
defaults: [optuna, _self_]

direction: ${ctgrad_direction:${metric}}
n_trials: 20
n_jobs: 1
max_failure_rate: 1.0
sampler:
  seed: ${seed}
