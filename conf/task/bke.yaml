# @package _global_
# Detect a signal on a known background, and estimate its amplitude.
defaults:
  - override /background: known
  - override /utility: gaussian

task:
  system: {height: 16, width: 3.87}
  signal: {amplitude: [normal, 9, 4], width: 1, location: [32, 32]}
observers: [analytic, hybrid, sub_ideal, mcmc]
trainer: {max_steps: 500, val_check_interval: 50}
per_task:
  sigma: 40
  exposure: 0.1
  floor: 160
  paper: {observers: [analytic, hybrid, sub_ideal], shared_layers: 3, estimation_layers: 2, signal_step: 3}
