"""Terminal tables, figures and HTML. Built from stored results alone, with no torch."""
