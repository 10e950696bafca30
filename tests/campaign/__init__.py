"""Seeded random problems, each judged against exact arithmetic. `python -m tests.campaign --help` runs many."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parent.parent))  # for the tests' helpers, when a campaign is run without pytest
