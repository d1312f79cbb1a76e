"""A 28 GHz receiver with analogue beams at both ends."""
