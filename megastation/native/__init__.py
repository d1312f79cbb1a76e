"""Machine code: how it is compiled, kept on disk and loaded."""
