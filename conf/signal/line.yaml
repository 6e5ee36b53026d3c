# @package task.signal
_target_: eroc_lightning.objects.signals.LineSignal # blurred by width; amplitude is the peak
length: 9 # pixels
angle: 0 # degrees from the x axis towards the y axis
