_target_: hydra_plugins.eroc_design.DesignSweeper
params: null # an experiment may list values here, which this search leaves aside
