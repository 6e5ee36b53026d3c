# @package task.signal
_target_: eroc_lightning.objects.signals.GaussianSignal
