# @package task.noise
_target_: eroc_lightning.imaging.noise.GaussianNoise
sigma: ${per_task.sigma}
