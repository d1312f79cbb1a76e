"""What is built on runs: sweeps, figures, the planner and checks of hardware and policies."""
