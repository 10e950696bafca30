"""Block coordinate descent over the rows of X."""
