# @package task.signal
_target_: eroc_lightning.imaging.signals.GaussianSignal
