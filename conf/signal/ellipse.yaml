# @package task.signal
_target_: eroc_lightning.objects.custom.EllipseSignal # a Gaussian, drawn out
aspect: 2 # its length over its breadth
angle: 0 # degrees from the x axis towards the y axis
