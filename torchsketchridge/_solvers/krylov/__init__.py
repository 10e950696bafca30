"""Preconditioned conjugate gradients run in one Krylov basis for all targets."""
