# @package _global_
# The same total dose in fewer views: each ray's noise falls as the root of their number.
# Sweep it with: -m experiment=ct_views
defaults:
  - override /task: lumpy
  - override /background: power_law
  - override /utility: hit
  - override /operator: ct
  - override /process: fbp

task:
  system: {height: 1, width: 0}
  background: {std: 10}
  signal: {amplitude: 17, width: 1.6, location: [uniform, 20, 44]}
  cells: {x: 36, y: 36}
  noise:
    sigma: ${power_law:40,${..operator.views},64,0.5}
  operator: {views: 32}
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
      task.operator.views: 8,16,32,64
