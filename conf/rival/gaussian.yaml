# @package task.rival
_target_: eroc_lightning.objects.signals.GaussianSignal
amplitude: null # null: the signal's
width: null
location: null
