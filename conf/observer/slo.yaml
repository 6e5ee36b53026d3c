# @package observer.slo
_target_: eroc_lightning.observers.slo.Slo
samples: 8000
