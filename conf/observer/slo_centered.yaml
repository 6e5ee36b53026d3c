# @package observer.slo_centered
_target_: eroc_lightning.observers.slo.CenteredSlo
samples: ${..slo.samples}
