# @package task.signal
_target_: eroc_lightning.objects.signals.DiskSignal # width is the radius
