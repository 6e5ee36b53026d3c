"""Tables for the terminal, and figures. No torch."""
