_target_: hydra_plugins.eroc_threshold.ThresholdSweeper
params: null # settings to sweep, with a search for each of their values
