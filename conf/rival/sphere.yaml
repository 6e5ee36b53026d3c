# @package task.rival
_target_: eroc_lightning.objects.signals.DiskSignal # in a volume; width is the radius
amplitude: null # null: the signal's
width: null
location: null
