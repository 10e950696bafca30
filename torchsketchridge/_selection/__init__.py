"""Choosing alpha, and the held-out fits that it rests on."""

from .choose import Choice, CVResult, choose_and_fit, held_out

__all__ = ["CVResult", "Choice", "choose_and_fit", "held_out"]
