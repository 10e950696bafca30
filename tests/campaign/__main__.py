import argparse
import collections
import tempfile
from pathlib import Path

from .trial import FAULTS, trial

parser = argparse.ArgumentParser(description="Solve seeded random problems, and report every false claim.")
parser.add_argument("first", type=int, help="the first seed")
parser.add_argument("count", type=int)
parser.add_argument("--device", help="an accelerator to solve on, such as cuda")
options = parser.parse_args()

outcomes = collections.Counter()
with tempfile.TemporaryDirectory() as folder:
    for seed in range(options.first, options.first + options.count):
        outcome, description = trial(seed, Path(folder), seed % 3 == 0, options.device)
        outcomes[outcome] += 1
        if outcome in FAULTS:
            print(outcome.upper(), description, flush=True)
print(*(f"{count:7,} {outcome}" for outcome, count in outcomes.most_common()), sep="\n")
raise SystemExit(any(outcomes[fault] for fault in FAULTS))
