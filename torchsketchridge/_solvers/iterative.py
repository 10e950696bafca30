"""The iterative methods share their groups of targets, their count of steps, and their rule for when to stop."""

import math
from abc import abstractmethod
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from .._backend.host import Array
from .._backend.products import slices
from .._backend.progress import track
from .._plan import solves as plan
from .certificate import Check, DualNorms, predicted_norms, relative_errors
from .refine import Corrector, Proposal

# These decide only when a round ends, and so the speed. The check that follows decides whether the answer stands.
_FAR = 3  # times tol: an error this large is too far off for the check's rounding to matter yet
_AIM_FROM_AFAR = 0.7  # of tol, which leaves the check its usual share
_AIM = 0.95  # of what rounding leaves of tol, since a recurrence's residual is not quite the true one
_ROUGH_SHARE = 0.4  # of tol, under which the true residual does not follow the recurrence's if products are rough


class Iterative(Corrector):
    """An `Iterative` corrector trusts a recurrence within a round, although rounding can mislead that.

    The check that ends the round measures the true residual, and the first one nearly always passes.
    """

    predicted: Array  # (2, k): ‖coef‖ and ‖dual‖ of the candidate that this round is making

    @property
    def advice(self) -> str:
        name = type(self.solver).__name__
        if self.is_out_of_steps:
            steps = self.earlier_steps + len(self.history)
            return f"{name} ran out of steps after {steps}. Raise max_steps or alpha, or use Exact()."
        return (
            f"alpha is too small beside the scale of X for {name} to confirm an answer, and Exact() "
            "would not fit in memory. Raise alpha or tol."
        )

    @property
    def steps_left(self) -> int:
        return self.requested_solver.step_limit - self.earlier_steps - len(self.history)

    @abstractmethod
    def correct(self, group: "Group") -> Tensor:
        """Return the (n, targets) change to the group's duals, starting from `group.last.residual`.

        Take one step for each item of `group.steps()`. After each, give `group.excess` the residual's norms and
        `norms_after(group.last, change, AAᵀ·change)`, both on the host, and stop once none of its values is over 1.
        """

    def group_targets(self, count: int) -> list[slice]:
        """Return the slices of the targets that are solved together."""
        return slices(count, self.attempt.group_size or count)

    def propose(self, last: Check) -> Proposal | None:
        """Correct each group of targets in turn. A group that ends early keeps its last error in the history."""
        k = len(self.system.alpha)
        self.predicted = np.stack([last.norms.coef, last.norms.dual])
        groups = [Group(self, last, targets) for targets in self.group_targets(k)]
        changes = [self.correct(group) for group in groups]
        steps = max(len(group.history) for group in groups)
        if not steps and self.steps_left <= 0:  # a correction from what the method already holds counts as a step
            self.is_out_of_steps = True
            return None
        padded = [group.history + [group.error] * (max(1, steps) - len(group.history)) for group in groups]
        self.history += [np.concatenate(errors) for errors in zip(*padded, strict=True)]
        share = math.hypot(self.history[-1].max() / self.tol, _ROUGH_SHARE * self.attempt.precision.is_rough)
        share = share if share < 1 and not self.system.needs_dual else 1.0
        return Proposal(last.unknown + torch.cat(changes, 1), self.predicted[0], self.predicted[1], share)


class Group:
    """A `Group` follows some of the targets through one round."""

    def __init__(self, corrector: Iterative, last: Check, targets: slice) -> None:
        self._corrector = corrector
        self.targets = targets
        self.alpha = corrector.system.alpha[targets]
        initial_dual = None if corrector.history else corrector.system.initial_dual
        self.initial_dual = None if initial_dual is None else initial_dual[:, targets]
        norms = DualNorms.unmeasured(last.norms.coef[targets])
        coef = None if last.coef is None else last.coef[:, targets]
        self.last = Check(last.unknown[:, targets], coef, last.fitted[:, targets], last.residual[:, targets], norms)
        self.history: list[Array] = []
        self.error = np.full_like(self.alpha, np.inf)

    def steps(self) -> Iterator[int]:
        """Yield once for each step that may be taken. Running out, or proving too slow, ends the attempt."""
        corrector = self._corrector
        for step in track(range(corrector.steps_left), "solving", "step"):
            if plan.is_too_slow(self.history, corrector.tol, corrector.attempt.break_even_steps):
                break
            yield step
        corrector.is_out_of_steps = True

    def excess(self, residual_norm: Array, after: Array, has_stepped: bool) -> Array:
        """Return each residual over the one that would meet `tol`, given `norms_after` for the change so far."""
        corrector, system = self._corrector, self._corrector.system
        corrector.predicted[:, self.targets] = coef_norm, dual_norm = predicted_norms(self.last, after)
        sensitivity = corrector.sensitivity
        self.error = error = relative_errors(residual_norm * sensitivity.residual_to_coef[self.targets], coef_norm)[1]
        if system.needs_dual:
            error = np.maximum(error, relative_errors(residual_norm * sensitivity.inverse[self.targets], dual_norm)[1])
        if has_stepped:
            self.history.append(self.error)
        if (error > _FAR * corrector.tol).any():
            return error / (_AIM_FROM_AFAR * corrector.tol)
        rounding = corrector.choose_check_dtype(*np.where(corrector.predicted > 0, corrector.predicted, 1))[1][
            self.targets
        ]
        return error / (_AIM * np.maximum(corrector.tol - rounding, corrector.tol / 10))
