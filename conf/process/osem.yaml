# @package task.process
_target_: eroc_lightning.measurement.emission.Osem
iterations: 4
subsets: 4 # of the views; 1 gives MLEM
filter: 0 # a Gaussian's full width at half maximum, in pixels
