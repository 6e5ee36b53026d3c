# @package task.noise
_target_: eroc_lightning.measurement.noise.TransmissionNoise
dose: 1000 # photons that enter along each ray
attenuation: 1.0e-4 # of one image unit, over one pixel's length
