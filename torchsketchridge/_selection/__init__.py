"""Which alpha to take: the grid, the search, REML, bands, and the tests for leakage between rows."""
