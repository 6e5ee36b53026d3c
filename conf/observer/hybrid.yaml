# @package observer.hybrid
_target_: eroc_lightning.observers.learned.Hybrid
