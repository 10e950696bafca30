"""These modules differentiate a solve."""
