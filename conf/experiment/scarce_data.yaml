# @package _global_
# The area against the number of training images, for our network and the paper's, beside the bound.
# The lumpy task and the trainings are scaled down for a CPU. Sweep it with: -m experiment=scarce_data
defaults:
  - override /task: lumpy
  - override /utility: l1

task:
  system: {shape: [24, 24]}
  background: {mean_count: 2}
  signal: {location: [uniform, 6, 18]}
by_kind:
  compact: {channels: 16, steps: 400, rate: 0.02}
  paper: {channels: 8, steps: 1500, rate: 0.001}
network:
  channels: ${by_kind.${.kind}.channels}
  shared_layers: 3
  bfloat16: false
training:
  seed: 0
  pool: 1024 # images of each class, which get fresh noise each time
  augment: false # as in the paper: no new signals, and no flips
  batch_size: 16
  learning_rate: ${by_kind.${network.kind}.rate}
  validation_size: 200
  keep_best: true
trainer:
  max_steps: ${by_kind.${network.kind}.steps}
  val_check_interval: 100
observers: [sub_ideal, mcmc]
test_size: 500
bracket: {size: 0}
hydra:
  sweeper:
    params:
      network.kind: compact,paper
      training.pool: 4,16,64,1024
      training.seed: 0,1
