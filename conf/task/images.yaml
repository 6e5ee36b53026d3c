# @package _global_
# Your finished images. task.signal is what the observers should expect.
defaults:
  - override /noise: null
  - override /utility: one

task:
  _target_: eroc_lightning.cli.build.finished
  absent: null # a stack: FILE, FILE:NAME or a folder
  present: null
  theta: null # a table of the true θ, a row for each present image
  roi: null # [x, y, width, height]
  axis: null # the axis that counts the images; null: the format's usual one
  folds: null # null: 5, or one split when a network is trained
  shares: [0.5, 0.1, 0.4] # training, validation and test, for one split
  volumes: null # true: each volume is a case; K: each run of K slices is; null: by the files
  groups: null # which images share a patient: a run length, or a table
  system: {shape: null}
  signal: {amplitude: null, width: 3, location: null} # null: estimated; the centre
observers: [npw, npwe, cho]
trainer: {max_steps: 500, val_check_interval: 25}
training: {keep_best: true}
