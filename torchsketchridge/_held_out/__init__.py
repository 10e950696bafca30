"""The residuals of fits that leave some rows out, by each of several methods."""
