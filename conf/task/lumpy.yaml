# @package _global_
# Detect a signal on a lumpy background, and estimate its location.
defaults:
  - override /background: lumpy

task:
  system: {height: 40, width: 0.5}
  signal: {amplitude: 6, width: 3, location: [[uniform, 16, 48], [uniform, 16, 48]]}
network:
  shared_layers: ${per_task.brief.layers}
trainer:
  max_steps: ${per_task.brief.steps}
per_task:
  rate: ${.brief.rate}
  sigma: 320
  exposure: 0.005
  floor: 100
  paper: {observers: [hybrid, sub_ideal, mcmc, slo], shared_layers: 7, pool: 150000, signal_step: 4}
