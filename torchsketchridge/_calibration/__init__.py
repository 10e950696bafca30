"""A classifier's ridge scores become logits by an affine map, which is fitted to held-out scores."""

from .affine import Calibration
from .choice import fit_calibration
from .evidence import Classes, HeldOutScores, absences, are_classes, evidence_from_rows, sample_size, spaced

__all__ = [
    "Calibration",
    "Classes",
    "HeldOutScores",
    "absences",
    "are_classes",
    "evidence_from_rows",
    "fit_calibration",
    "sample_size",
    "spaced",
]
