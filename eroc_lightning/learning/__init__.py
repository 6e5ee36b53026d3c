"""Networks, their training data, and their LightningModules."""
