"""A decode-and-forward relay from FR1 to FR2."""
