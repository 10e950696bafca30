"""Preconditioned conjugate gradients, in one Krylov basis for all targets."""
