# @package task.operator
_target_: eroc_lightning.measurement.mri.ScanTime
columns: ${task.system.shape.1}
