# @package task.signal
_target_: eroc_lightning.objects.signals.DiskSignal # in a volume; width is the radius
