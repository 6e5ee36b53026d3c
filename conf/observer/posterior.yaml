# @package observer.posterior
_target_: eroc_lightning.observers.learned.Posterior
