# @package task.signal
_target_: eroc_lightning.imaging.signals.DiskSignal # width is the radius
