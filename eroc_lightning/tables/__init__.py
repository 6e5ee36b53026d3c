"""Rows, cells and curves, from CSV files and workbooks."""
