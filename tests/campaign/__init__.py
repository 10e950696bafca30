"""Seeded random problems, each judged against exact arithmetic. `python -m tests.campaign --help` runs many."""
