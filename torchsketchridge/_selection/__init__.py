"""These modules decide which alpha to take: the grid, the search, REML, bands, and the tests for leakage."""
