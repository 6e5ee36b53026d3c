"""Turns what earlier releases named or stored into today's forms. No other file knows of them."""
