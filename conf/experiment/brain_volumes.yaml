# @package _global_
# A faint spot in small volumes cut from one brain.
# Run it with: experiment=brain_volumes task.background.images=ch2better.nii.gz
defaults:
  - override /task: inserted
  - override /utility: hit

task:
  background: {threshold: 0, coverage: 0.9, symmetric: true, shares: [0.42, 0.08, 0.5]}
  axis: 2 # sagittal slices, so that one hemisphere trains and the other tests
  volumes: 20 # slabs of this many slices, which no crop crosses
  system: {shape: [16, 24, 24], height: 1, width: 0}
  signal: {amplitude: 7, width: 2, location: [[uniform, 6, 18], [uniform, 6, 18], [uniform, 4, 12]]}
  noise: {sigma: 8}
utility: {radius: 3}
observers: [posterior, slo_centered, cho, npwe]
network: {channels: 32, shared_layers: 3}
training: {batch_size: 16, validation_size: 200}
trainer: {max_steps: 600, val_check_interval: 100}
