# @package _global_
# How much does undersampling cost, and how much of the rest does a magnitude image keep?
# Sweep it with: -m experiment=mri_acceleration
defaults:
  - override /task: lumpy
  - override /background: power_law
  - override /utility: hit
  - override /operator: mri
  - override /process: zero_filled

task:
  system: {height: 1, width: 0}
  background: {std: 10, mean: 100}
  signal: {amplitude: 28, width: 1.2}
  noise: {sigma: 10}
  operator: {acceleration: 4}
  process: {output: magnitude}
utility: {radius: 3}
observers: [mcmc, posterior, cho]
observer:
  cho: {channels: dense_dog, internal_noise: 0.5}
trainer: {max_steps: 500, val_check_interval: 100}
hydra:
  sweeper:
    params:
      task.operator.acceleration: 1,2,3,4,8
