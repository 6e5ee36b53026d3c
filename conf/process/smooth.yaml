# @package task.process
_target_: eroc_lightning.imaging.processing.smooth
sigma: 1.5
