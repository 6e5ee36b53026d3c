"""Where a curve of areas reaches a level, and the detectability index. No torch."""
