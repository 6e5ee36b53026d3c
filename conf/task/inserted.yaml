# @package _global_
# Your backgrounds, with a simulated signal and noise. The signal and noise start as lumpy's.
task:
  _target_: eroc_lightning.cli.build.inserted
  background:
    images: null # a stack: FILE, FILE:NAME or a folder
    shares: [0.6, 0.1, 0.3] # training, validation, test
    mask: null # a stack that is non-zero in tissue
    threshold: null # tissue is above it
    coverage: 0.95 # the share of a crop that must be tissue
    training_crops: null # train on only this many fixed crops
    symmetric: false # train on flipped, transposed and shifted crops too
  roi: null # [x, y, width, height]
  axis: null # the axis that counts the images; null: the format's usual one
  volumes: null # true: each volume is a case; K: each run of K slices is; null: by the files
  groups: null # which backgrounds share a patient: a run length, or a table
  system: {shape: null, height: 40, width: 0.5} # a smaller shape crops at random
  signal: {amplitude: 6, width: 3, location: [[uniform, 16, 48], [uniform, 16, 48]]}
observers: [posterior, cho, npw]
training: {keep_best: true}
per_task: {sigma: 320, exposure: 0.005, floor: 100}
