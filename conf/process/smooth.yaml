# @package task.process
_target_: eroc_lightning.measurement.processing.smooth
sigma: 1.5
