# @package task.operator
_target_: eroc_lightning.measurement.ct.Ct
views: 60 # over 180°
