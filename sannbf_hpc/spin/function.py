"""A spin function as a sum of products, and its exact form for two groups of parallel spins."""

import math
from dataclasses import dataclass
from functools import cached_property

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

    @cached_property
    def split(self) -> int:
        """For the quadrature rule: the size of its first group, whose β components are −u and not 1 − u."""
        return int((self.spinors[0, :, 1] < 0).sum())


def exact_terms(n_beta: int) -> int:
    return n_beta // 2 + 1


def quadrature(n_alpha: int, n_beta: int, terms: int | None = None, flips: int = 0) -> SpinFunction:
    """The first n_alpha − flips particles at their highest spin, and the rest at theirs, coupled to S.

    Without flips it is the genealogical function that first rises and then falls. With k of the β spins in the first
    group, its coefficient is ∫ u^flips (1 − u)^(2S − flips) (−u)^k (1 − u)^(n_beta − k) du: a Jacobi weight times a
    polynomial of degree n_beta, so `exact_terms` nodes give it exactly.
    """
    split, size = n_alpha - flips, n_alpha + n_beta
    roots, weights = roots_jacobi(terms or exact_terms(n_beta), split - n_beta, flips)
    nodes = (1 + roots) / 2
    spinors = np.ones((len(nodes), size, 2))
    spinors[:, :, 1] = (np.arange(size) >= split) - nodes[:, None]
    # The integrals are ± 1 / ((n_alpha + 1) C(n_alpha, flips + k)), and that of the weight alone has 2S for n_alpha.
    spin = n_alpha - n_beta
    weights *= (n_alpha + 1) / ((spin + 1) * math.comb(spin, flips)) / weights.sum()
    square = sum(
        math.comb(split, k) * math.comb(size - split, n_beta - k) / math.comb(n_alpha, flips + k) ** 2
        for k in range(min(n_beta, split) + 1)
    )
    return SpinFunction(weights / math.sqrt(square), spinors, nodes)
