"""Devices and their pools. The scheduler decides what runs where, and a device only runs it."""
