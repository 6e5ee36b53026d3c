"""What inference over θ needs: the grid, templates and spectra."""
