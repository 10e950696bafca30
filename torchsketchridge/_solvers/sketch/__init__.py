"""This folder holds the paper's estimator and its sampling schemes."""
