"""Observers: images in; a rating and an estimate out."""
