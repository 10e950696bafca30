"""The public functions and `RidgeProblem`: checked arguments go in, and results come out."""
