"""`bench`: many runs, on local processes or a cluster, and what they add up to."""
