_target_: hydra_plugins.eroc_capacity.CapacitySweeper
threshold: 0.01 # the least relative fall in validation loss that earns a layer
max_layers: 12
