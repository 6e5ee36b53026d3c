# @package task.signal
_target_: eroc_lightning.objects.signals.DoubletSignal # two Gaussians; amplitude is the peak
separation: 6 # pixels
angle: 0 # degrees from the x axis towards the y axis
