# @package task.noise
_target_: eroc_lightning.measurement.noise.GaussianNoise
sigma: ${per_task.sigma}
