"""Factorisations of the smaller side of A. Each is a value, and `Factors` keeps those of one design."""

from .base import Factorisation, by_alpha
from .cache import Factors
from .gram import Cholesky, Gram, Tridiagonal
from .qr import QRFactorisation
from .spectrum import Spectrum

__all__ = ["Cholesky", "Factorisation", "Factors", "Gram", "QRFactorisation", "Spectrum", "Tridiagonal", "by_alpha"]
