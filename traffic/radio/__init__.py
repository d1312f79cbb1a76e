"""Radios, emulated and real, and recordings of them."""
