# @package _global_
# Find a spot in a lumpy volume. Chains are 2-D, so the bound is placed between a network and a ceiling.
defaults:
  - override /task: lumpy
  - override /utility: hit

task:
  system: {shape: [24, 24, 24]}
  background: {mean_count: 6, width: 4}
  signal: {amplitude: 4, width: 2, location: [uniform, 6, 18]}
  noise: {sigma: 240}
utility: {radius: 3}
observers: [posterior, slo_centered, cho, npwe, ceiling]
network: {channels: 32, shared_layers: 3}
per_task: {rate: 0.01}
training: {batch_size: 16, validation_size: 200}
trainer: {max_steps: 600, val_check_interval: 100}
