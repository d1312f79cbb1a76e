"""Where a run's frames come from: the generator, recordings, captures or live packets."""
