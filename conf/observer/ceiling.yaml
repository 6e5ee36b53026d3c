# @package observer.ceiling
_target_: eroc_lightning.observers.ideal.Ceiling
