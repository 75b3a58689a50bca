"""A spin function as a sum of products, and its exact form for the simplest coupling path."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import roots_jacobi


@dataclass(frozen=True, eq=False)
class SpinFunction:
    """Θ = Σ_r coefficients[r] Π_j (spinors[r, j, 0] α + spinors[r, j, 1] β), in the sector S_z = S.

    `nodes` is set for the quadrature rule alone, whose spinors allow reduced determinants.
    """

    coefficients: np.ndarray
    spinors: np.ndarray
    nodes: np.ndarray | None = None

    @property
    def terms(self) -> int:
        return len(self.coefficients)


def exact_terms(n_beta: int) -> int:
    return n_beta // 2 + 1


def quadrature(n_alpha: int, n_beta: int, terms: int | None = None) -> SpinFunction:
    """The genealogical function that first rises and then falls, by a Gauss–Jacobi rule.

    With k of the β spins among the first n_alpha particles, its coefficient is (−1)^k / C(n_alpha, k):
    a beta integral of a polynomial of degree n_beta, so `exact_terms` nodes give it exactly.
    """
    roots, weights = roots_jacobi(terms or exact_terms(n_beta), n_alpha - n_beta, 0)
    nodes = (1 + roots) / 2
    spinors = np.ones((len(nodes), n_alpha + n_beta, 2))
    spinors[:, :, 1] = (np.arange(n_alpha + n_beta) >= n_alpha) - nodes[:, None]
    # ∫ (1 − u)^(2S) u^k (1 − u)^(n_beta − k) du = 1 / ((n_alpha + 1) C(n_alpha, k))
    weights *= (n_alpha + 1) / (n_alpha - n_beta + 1) / weights.sum()
    norm = math.sqrt(sum(math.comb(n_beta, k) / math.comb(n_alpha, k) for k in range(n_beta + 1)))
    return SpinFunction(weights / norm, spinors, nodes)
