"""Logistic regression on the logits corrects them, as far as the held-out rows give evidence.

The correction is x·A + b, where x is the standardised logits. The diagonal of A, its other entries, and b each have a
Gaussian prior. Its variance comes from how far their gradients at zero exceed what chance would give, so a kind of
correction that the logits do not need is left out.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._backend.host import to_host
from .._backend.products import matmul
from .log_loss import LogLoss, Point

_MOST_MIXED_CLASSES = 400  # past this, a sample has too few rows for a full matrix, and only its diagonal is fitted
_STANDARD_ERRORS = 2.0  # by which the gradients must exceed chance
_WIDEST_PRIOR = 1.0  # a variance, in squared logits
_MOST_STEPS = 15
_MOST_PRODUCTS = 2400  # for each score, over all the steps, which keeps a large matrix cheaper than the fit
_SETTLED = 2e-3  # the relative fall in the loss that is not worth another step


@dataclass(frozen=True)
class _Inputs:
    """These are the standardised logits. The parameters hold A, or only its diagonal, over a last row for b."""

    values: Tensor  # (m, k)
    is_full: bool

    def times(self, parameters: Tensor) -> Tensor:
        """Return the correction of each row."""
        product = matmul(self.values, parameters[:-1]) if self.is_full else self.values * parameters[0]
        return product.add_(parameters[-1])

    def sums(self, terms: Tensor) -> Tensor:
        """Return the adjoint of `times`: for each parameter, the sum over the rows of its input times its term."""
        product = matmul(self.values.T, terms) if self.is_full else (self.values * terms).sum(0, keepdim=True)
        return torch.cat([product, terms.sum(0, keepdim=True)])


def fit_correction(point: Point, loss: LogLoss, has_offsets: bool) -> tuple[Tensor, Tensor, Point] | None:
    """Return the `mixing` and the offsets that correct these logits, and the point that they reach, if any do."""
    k = point.logits.shape[1]
    shares = loss.weights / loss.count
    is_full = k <= _MOST_MIXED_CLASSES
    levels = point.logits.mean(1, keepdim=True) * is_full  # which a diagonal could not take off
    means = ((point.logits - levels) * shares).sum(0) * has_offsets
    values = point.logits - levels - means
    units = (values.square() * shares).sum(0).rsqrt_().nan_to_num_(0, 0, 0)
    inputs = _Inputs(values.mul_(units), is_full)
    squares = _Inputs(values.square(), is_full)

    residuals = loss.residuals(point)
    curvatures = squares.sums(point.probabilities * (1 - point.probabilities) * loss.weights)
    variances = _prior_variances(inputs.sums(residuals), squares.sums(residuals.square()), curvatures, has_offsets)
    if not variances.any():
        return None
    parameters, point = _conjugate_gradients(inputs, loss, point, variances, curvatures)

    offsets = _Inputs(-(means * units)[None], is_full).times(parameters)[0].double()
    if not is_full:
        return 1 + (units * parameters[0]).double(), offsets, point
    change = (units[:, None] * parameters[:-1]).double()
    mixing = change - change.mean(0)
    mixing.diagonal().add_(1)
    return mixing, offsets, point


def _prior_variances(gradients: Tensor, by_chance: Tensor, curvatures: Tensor, has_offsets: bool) -> Tensor:
    """Return each parameter's prior variance τ², by the method of moments: E[gradient²] = chance + τ²·curvature²."""
    is_scale, is_offset = torch.zeros(2, *gradients.shape, dtype=torch.bool, device=gradients.device)
    (is_scale.diagonal() if len(gradients) > 2 else is_scale[0]).fill_(True)
    is_offset[-1] = True
    variances = torch.zeros_like(gradients)
    for kind in [is_scale, ~(is_scale | is_offset)] + [is_offset] * has_offsets:
        excess = ((gradients.square() - by_chance) * kind).sum()
        excess -= _STANDARD_ERRORS * (2 * by_chance.square() * kind).sum().sqrt()
        variances += kind * (excess / (curvatures.square() * kind).sum()).nan_to_num(0).clamp(0, _WIDEST_PRIOR)
    return variances


def _conjugate_gradients(
    inputs: _Inputs, loss: LogLoss, point: Point, variances: Tensor, curvatures: Tensor
) -> tuple[Tensor, Point]:
    """Minimise the penalised loss by Polak and Ribière's method, with a diagonal preconditioner and Newton's steps."""
    penalties = torch.where(variances > 0, 1 / variances, 0)
    preconditioner = variances / (1 + variances * curvatures)
    parameters, direction = torch.zeros_like(variances), torch.zeros_like(variances)
    earlier = None
    for _ in range(min(_MOST_STEPS, _MOST_PRODUCTS // len(variances))):
        descent = inputs.sums(loss.residuals(point)) - penalties * parameters
        scaled = preconditioner * descent
        if earlier is not None:
            direction *= ((scaled * (descent - earlier)).sum() / (preconditioner * earlier**2).sum()).clamp_min(0)
        direction += scaled
        earlier = descent

        change = inputs.times(direction)
        deviations = change - torch.linalg.vecdot(change, point.probabilities)[:, None]
        of_loss = torch.linalg.vecdot(deviations.square_(), point.probabilities) @ loss.weights[:, 0]
        terms = descent * direction, penalties * parameters * direction, penalties * direction**2, of_loss
        fall, slope, of_penalty, of_loss = to_host(torch.stack([term.sum() for term in terms])).tolist()
        if not (fall > 0 and of_loss + of_penalty > 0):
            break
        length = fall / (of_loss + of_penalty)
        point, step = loss.descend(point, change.mul_(length), slope * length, of_penalty * length**2)
        parameters += step * length * direction
        if step * length * fall / 2 < _SETTLED * point.loss:
            break
    return parameters, point
