# @package observer.analytic
_target_: eroc_lightning.observers.ideal.Analytic
