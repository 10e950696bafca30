"""Block coordinate descent sweeps the rows of X."""
