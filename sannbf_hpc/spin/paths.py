"""Genealogical spin functions as matrix product states."""

import numpy as np


def simplest_path(n_alpha: int, n_beta: int) -> str:
    return "+" * n_alpha + "-" * n_beta


def check_path(path: str, n_alpha: int, n_beta: int) -> None:
    """ValueError unless the path couples n_alpha + n_beta spins to S = (n_alpha − n_beta) / 2."""
    if (path.count("+"), path.count("-")) != (n_alpha, n_beta):
        raise ValueError(f"needs {n_alpha} steps up (+) and {n_beta} down (-) for these particles and this spin")
    if any(path[:length].count("-") > length / 2 for length in range(1, len(path))):
        raise ValueError("falls below spin zero on its way")


def coupling_tensors(path: str) -> np.ndarray:
    """[N, n_beta + 1, 2]: Clebsch–Gordan coefficients for S_z = S.

    Entry [j, k, m] is the factor for particle j having spin m (0 is α) after k of the earlier ones were
    β. The bond index k is thus all that the matrix product carries.
    """
    steps = np.array([1 if step == "+" else -1 for step in path], int)[:, None, None]
    twice_s = steps.cumsum(axis=0)
    earlier, spin = np.arange(path.count("-") + 1)[:, None], np.array([1, -1])
    before = np.arange(len(path))[:, None, None] - 2 * earlier
    twice_m = before + spin
    allowed = (np.abs(twice_m) <= twice_s) & (np.abs(before) <= twice_s - steps)
    rising = np.sqrt(np.abs(twice_s + spin * twice_m) / np.maximum(2 * twice_s, 1))
    falling = -spin * np.sqrt(np.abs(twice_s + 2 - spin * twice_m) / (2 * twice_s + 4))
    return np.where(steps > 0, rising, falling) * allowed
