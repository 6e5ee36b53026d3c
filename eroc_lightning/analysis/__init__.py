"""EROC curves, areas, covariances and comparisons. NumPy only."""
