"""Synchronisation signals, and the polar-coded broadcast and control channels."""
