"""What a notebook shows of a result."""

import numpy as np
import pandas as pd
import pytest
import torch
from oracle import make_problem

from torchsketchridge import ColumnBlocks, ridge, ridge_cv
from torchsketchridge._backend.progress import showing, track

NAMES = ["$\\frac{", "_hidden", "two\nlines\x1b[2J"]


@pytest.fixture
def axes():
    return pytest.importorskip("matplotlib.figure").Figure().subplots()


@pytest.mark.parametrize("count", [1, 3, 500])
def test_a_repr_has_a_few_short_lines(count):
    X, y = make_problem(30, 40, count, noise=1)
    result = ridge_cv(ColumnBlocks(X[:, 0], X[:, 1:]), y, cv="reml", penalty_factor=[0, 1], alpha_per_target=True)
    lines = [*repr(result).splitlines(), repr(result.solution)]
    assert len(lines) == 5 and max(map(len, lines)) < 140
    assert (
        f"{float(result.alpha.max()):.4g}" in lines[1]
        and "share of block 1" in lines[3]
        and ("±" if count < 5 else "median error") in lines[3]
    )


def test_a_repr_gives_the_held_out_loss_at_the_choice():
    X, y = make_problem(30, 40, noise=1)
    result = ridge_cv(X, y)
    assert f"held-out mean squared error: {float((result.predictions - y).square().mean()):.4g}" in repr(result)


def test_names_stay_plain_text(axes):
    X, y = make_problem(30, 40, noise=1)
    result = ridge_cv(X, pd.DataFrame(y.numpy(), columns=NAMES), alpha_per_target=True)
    shown = ["$\\frac{", "_hidden", "two\\nlines\\x1b[2J"]
    assert all(name in repr(result) for name in shown)
    assert [text.get_text() for text in result.plot(axes).get_legend().get_texts()] == shown
    axes.figure.draw_without_rendering()


def test_the_plot_draws_the_losses_and_marks_the_choice(axes):
    result = ridge_cv(*make_problem(30, 40, noise=1), [1e4, 1.0, 100.0, 1e6])
    assert result.plot(axes) is axes and axes.get_xscale() == "log"
    curve, mark, _ = axes.lines
    np.testing.assert_allclose(curve.get_xydata().T, torch.stack([result.alphas, result.losses])[:, [1, 2, 0, 3]])
    np.testing.assert_allclose(mark.get_xydata(), [[result.alpha, result.losses.min()]])


def test_a_plot_of_many_targets_draws_a_sample(axes):
    assert len(ridge_cv(*make_problem(30, 40, 500), alpha_per_target=True).plot(axes).lines) <= 100


def test_a_result_predicts():
    X, y = make_problem(30, 40)
    result = ridge_cv(X, y)
    torch.testing.assert_close(result.predict(X), ridge(X, y, result.alpha).predict(X))
    with pytest.raises(ValueError, match="refit=True"):
        ridge_cv(X, y, refit=False).predict(X)


def test_loops_take_one_bar_in_turn(capsys):
    with showing(True):
        for _ in range(200):
            assert [list(track(range(2), "inner", "step")) for _ in track(range(3), "outer", "step")] == [[0, 1]] * 3
    shown = capsys.readouterr().err
    assert "outer" in shown and "inner" not in shown and "\n" not in shown and shown.count("outer") < 5


def test_a_repr_says_which_shares_are_tied():
    X, y = make_problem(30, 40, noise=1)
    blocks = ColumnBlocks(X[:, :10], X[:, 10:])
    tied, free = (ridge_cv(blocks, y, cv="reml", alpha_per_target=flag, alpha_per_block=flag) for flag in (False, True))
    assert repr(tied).count("are tied") == 2 and "tied" not in repr(free)
