"""These factorise the smaller side of A. Each is a value, and `Factorisations` keeps those of one design."""

from .base import Factorisation, by_alpha
from .cache import Factorisations
from .gram import Cholesky, Gram, Tridiagonal
from .qr import QRFactorisation
from .singular import SingularVectors, singular_vectors
from .spectrum import Spectrum

__all__ = [
    "Cholesky",
    "Factorisation",
    "Factorisations",
    "Gram",
    "QRFactorisation",
    "SingularVectors",
    "Spectrum",
    "Tridiagonal",
    "by_alpha",
    "singular_vectors",
]
