# @package observer.mcmc
_target_: eroc_lightning.observers.ideal.Mcmc
