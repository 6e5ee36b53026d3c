# @package _global_
# A faint spot in slices of one brain, against the number of backgrounds to train on.
# Sweep it with: -m experiment=brain task.background.images=ch2better.nii.gz
defaults:
  - override /task: inserted
  - override /utility: hit

task:
  background: {threshold: 0, coverage: 0.9, symmetric: true, shares: [0.42, 0.08, 0.5]}
  axis: 2 # sagittal slices, so that one hemisphere trains and the other tests
  groups: 7 # neighbouring slices are alike
  system: {shape: [64, 64], height: 1, width: 0}
  signal: {amplitude: 12, width: 2}
  noise: {sigma: 8}
observers: [posterior, slo_centered, cho, npwe]
network: {channels: 32, shared_layers: 3}
training: {batch_size: 16, validation_size: 250}
trainer: {max_steps: 1000, val_check_interval: 125}
hydra:
  sweeper:
    params:
      task.background.training_crops: 100,1000,10000,100000
