# Nothing is logged.
