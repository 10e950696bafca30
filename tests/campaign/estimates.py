"""How well the iterative estimate chooses alpha: `python -m tests.campaign.estimates FIRST COUNT`."""

import argparse
import warnings

import numpy as np
import torch
from routes import forced

from torchsketchridge import ridge_cv

from .designs import ExactLoss, make_design


def exact_loss(design):
    """Where over 2% of the rows repeat others, target included, the copies are held out together."""
    distinct = np.unique(design.originals)
    if len(distinct) >= 0.98 * len(design.X):
        return ExactLoss(design.X, design.y, design.weights)
    totals = np.bincount(design.originals, design.weights)[distinct]
    return ExactLoss(design.X[distinct], design.y[distinct], totals)


def trial(seed, rows=(1000, 1800)):
    """The method that ran, its regret, whether it warned, and a description. Only an estimate's regret is measured."""
    design = make_design(seed, rows)
    with forced("estimate in usual steps"), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        generator = torch.Generator().manual_seed(seed)
        result = ridge_cv(design.X, design.y, sample_weight=design.weights, refit=False, generator=generator)
    regret = exact_loss(design).regret(result.alpha) if result.cv == "iterative" else None
    return result.cv, regret, bool(caught), f"seed {seed}: {', '.join(design.traits)}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, help="the first seed")
    parser.add_argument("count", type=int)
    options, regrets, silent = parser.parse_args(), [], 0
    for seed in range(options.first, options.first + options.count):
        _, regret, has_warned, description = trial(seed)
        if regret is not None:
            regrets.append(regret)
            silent += regret > 0.1 and not has_warned
            if regret > 0.02:
                print(f"{regret:.1%} over the best, {description}", flush=True)
    close = np.mean(np.array(regrets) <= 0.02)
    print(f"The estimate chose in {len(regrets)} of {options.count} runs, and gave way in the rest.")
    print(f"{close:.1%} are within 2% of the best loss, the worst is {max(regrets):.1%} over, and {silent} are silent")
    raise SystemExit(bool(close < 0.99 or silent))


if __name__ == "__main__":
    main()
