# @package task.process
_target_: eroc_lightning.measurement.mri.ZeroFilled
output: real # or magnitude
