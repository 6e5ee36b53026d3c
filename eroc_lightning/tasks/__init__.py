"""Tasks, which compose objects and measurement, or hold finished images."""
