"""The loop between the scheduler and the devices."""
