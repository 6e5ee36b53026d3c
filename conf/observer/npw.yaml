# @package observer.npw
_target_: eroc_lightning.observers.scanning.Npw
internal_noise: 0
