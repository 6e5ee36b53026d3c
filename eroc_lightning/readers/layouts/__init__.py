"""The layouts in which ratings come. Each becomes a long table, with a row for each rating."""
