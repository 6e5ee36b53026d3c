"""Networks and their training. Start at `modules.py`, which has the LightningModules."""
