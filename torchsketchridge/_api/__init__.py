"""The public functions and `RidgeProblem` check their arguments here, and format their results."""
