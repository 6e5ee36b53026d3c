"""Chains over a lumpy background and a signal, for any operator and noise."""
