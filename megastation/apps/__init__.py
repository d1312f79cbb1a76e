"""The companion systems: what is particular to each."""
