"""Results are described here in a few lines, at any number of targets, and drawn."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .._backend.host import Array, to_host

if TYPE_CHECKING:
    from .results import CVResult, Solution

_MOST_LISTED = 4  # values; of more, only the range and the median are shown
_MOST_CURVES, _MOST_LABELLED = 50, 10
_LONGEST_NAME = 24
_HEIGHT = 5  # times the loss's typical rise over its minimum: higher parts are cut off, so that the minimum shows


def describe_solution(solution: "Solution") -> str:
    """Return a solution's repr, which does not form lazy coefficients."""
    worst = float(solution.error_estimate.max()) if not _is_traced(solution.error_estimate) else np.nan
    parts = f"alpha={_in_short(solution.alpha)}", f"solver={solution.solver}", f"converged={solution.converged}"
    return f"Solution({', '.join(parts)}, steps={solution.steps}, error_estimate={worst:.2g})"


def _is_traced(tensor: Tensor) -> bool:
    return torch._C._functorch.is_functorch_wrapped_tensor(tensor)


def describe_choice(result: "CVResult") -> str:
    """Return the repr of a choice of alpha."""
    names = result._target_names
    lines = [f"alpha: {_in_short(result.alpha, names)}", f"{result._loss}: {_in_short(_best_losses(result), names)}"]
    shares, errors = result.variance_share, result.variance_share_error
    if shares is not None and errors is not None and result.noise_variance is not None:
        has_blocks = shares.ndim > result.noise_variance.ndim
        blocks = [(f" of block {b}", shares[b], errors[b]) for b in range(len(shares))] if has_blocks else []
        blocks = [block for block in blocks if block[1].any()] if has_blocks else [("", shares, errors)]
        if len(blocks) > _MOST_LISTED:
            blocks = [(f"s of {len(blocks)} blocks", shares[shares > 0], errors[shares > 0])]
            names = None
        lines += [f"variance share{label}: {_in_short(own, names, error)}" for label, own, error in blocks]
        if result.noise_variance.numel() > 1 and not isinstance(result.alpha, Tensor):
            lines.append("The targets' shares are tied: pass alpha_per_target=True for their own.")
        if has_blocks and shares.reshape(len(shares), -1).any(1).sum() > 1 and not result._chose_factors:
            lines.append("The blocks' shares are tied: pass alpha_per_block=True for their own.")
    if result.solution is not None and result.solution.converged is False:
        lines.append("The final fit did not converge.")
    return "\n  ".join([f"CVResult(cv={result.cv!r}, {len(result.alphas)} alphas)", *lines])


def _best_losses(result: "CVResult") -> Array:
    """Return the loss at each choice. A result that an earlier release saved has only the curve."""
    at_choice = result._losses_at_choice
    return np.ravel(to_host(result.losses[result.resolved].amin(0) if at_choice is None else at_choice))


def _in_short(values: Any, names: tuple[Any, ...] | None = None, errors: Tensor | None = None) -> str:
    """Return one number, a short list with any names, or a summary. `errors` are the values' standard errors."""
    if isinstance(values, Tensor) and _is_traced(values):
        return "..."
    found = np.ravel(to_host(values) if isinstance(values, Tensor) else values)
    margins = None if errors is None else to_host(errors).ravel()
    if len(found) > _MOST_LISTED:
        margin = "" if margins is None else f", median error {np.median(margins):.2g}"
        return f"{len(found):,} from {found.min():.4g} to {found.max():.4g}, median {np.median(found):.4g}{margin}"
    texts = [f"{value:.4g}" for value in found]
    if margins is not None:
        texts = [f"{value:.3f} ± {margin:.3f}" for value, margin in zip(found, margins, strict=True)]
    if names is not None and len(names) == len(texts) > 1:
        texts = [f"{_plain(name)} {text}" for name, text in zip(names, texts, strict=True)]
    return texts[0] if len(texts) == 1 else f"[{', '.join(texts)}]"


def _plain(name: Any) -> str:
    """Return a user's name as one short line, with any control characters spelled out."""
    text = "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in str(name))
    return text if len(text) <= _LONGEST_NAME else text[: _LONGEST_NAME - 1] + "…"


def plot(result: "CVResult", axes: Any) -> Any:
    """Draw the losses, as `CVResult.plot` describes."""
    from matplotlib import pyplot

    axes = pyplot.subplots()[1] if axes is None else axes
    order = np.argsort(to_host(result.alphas))
    alphas, losses = to_host(result.alphas)[order], to_host(result.losses)[order].reshape(len(order), -1)
    chosen = np.ravel(to_host(result.alpha) if isinstance(result.alpha, Tensor) else result.alpha)
    losses = np.where(np.isfinite(losses), losses, np.nan)
    k = losses.shape[1]
    best = _best_losses(result)
    losses, best = losses - best * (k > 1), best * (k == 1)
    style = {"marker": ".", "linewidth": 1.5} if k <= _MOST_LABELLED else {"color": "C0", "alpha": 0.3}
    lines = []
    for target in np.unique(np.linspace(0, k - 1, _MOST_CURVES).round().astype(int)):
        points, first = np.unique(np.r_[alphas, chosen[target]], return_index=True)
        lines += axes.plot(points, np.r_[losses[:, target], best[target]][first], **style)
        axes.plot(chosen[target], best[target], "o", color=lines[-1].get_color(), markeredgecolor="black", zorder=3)
    if k == 1:
        axes.axvline(chosen[0], color="black", linestyle="--", linewidth=1, label=f"alpha = {chosen[0]:.3g}")
        axes.legend()
    elif k <= _MOST_LABELLED:
        legend = axes.legend(lines, [""] * k, fontsize="small")
        # The texts are set afterwards, since Matplotlib would read a name as mathematics, or hide it.
        for text, name in zip(legend.get_texts(), result._target_names or range(k), strict=True):
            text.set(text=_plain(name), parse_math=False, usetex=False)
    axes.set_xscale("log" if alphas[0] > 0 else "symlog")
    axes.set(xlabel="alpha", ylabel=result._loss + " above its minimum" * (k > 1))
    lowest = np.nanmin(losses)
    if 0 < (room := _HEIGHT * (np.nanmedian(losses) - lowest)) < np.nanmax(losses) - lowest:
        axes.set_ylim(lowest - room / 20, lowest + room)
    return axes
