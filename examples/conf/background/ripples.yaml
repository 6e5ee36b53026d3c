# @package task.background
_target_: extensions.Ripples
amplitude: 200
wavelength: 20
