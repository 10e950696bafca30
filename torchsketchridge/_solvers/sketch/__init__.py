"""The paper's estimator, with its sampling schemes."""
