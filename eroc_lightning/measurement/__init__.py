"""How it is imaged: the system, operators, noise and processing."""
