"""One X with its weights, penalties and units, and sets of such problems."""
