_target_: pytorch_lightning.loggers.CSVLogger # writes in the run's logs/
