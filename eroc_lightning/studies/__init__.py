"""A study from start to end: its lab, test set, scoring, verdict, folder and report."""
