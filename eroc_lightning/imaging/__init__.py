"""The imaging chain: system, signals, backgrounds and noise, composed into tasks."""
