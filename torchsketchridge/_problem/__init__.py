"""A `Problem` is one X with its weights, penalties and units, and a `ProblemSet` solves one or several of them."""
