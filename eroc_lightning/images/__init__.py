"""Stacks of images, in the formats that scanners and programs save."""
