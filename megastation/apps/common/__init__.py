"""What the companion systems share."""
