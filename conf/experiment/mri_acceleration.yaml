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
  signal: {amplitude: 24, width: 1.6, location: [uniform, 20, 44]}
  cells: {x: 36, y: 36}
  noise: {sigma: 10}
  operator: {acceleration: 4}
  process: {output: magnitude}
utility: {radius: 3}
observers: [mcmc, posterior, cho]
observer:
  cho: {channels: dense_dog, internal_noise: 0.5}
network: {channels: 32, shared_layers: 3} # the background is Gaussian, so a small one serves
per_task: {rate: 0.01}
trainer: {max_steps: 400, val_check_interval: 100}
hydra:
  sweeper:
    params:
      task.operator.acceleration: 1,2,3,4,8
