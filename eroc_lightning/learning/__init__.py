"""Networks and their training.

`modules.py` has the LightningModules, `data.py` the IterableDataset, and `fit.py` the Trainer.
"""
