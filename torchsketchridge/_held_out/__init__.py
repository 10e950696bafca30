"""Several methods find the residuals of fits that leave some rows out."""
