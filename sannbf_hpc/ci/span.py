"""An orthonormal basis of bounded size, with H applied to it."""

from collections.abc import Callable, Sequence

import numpy as np

_DEPENDENT = 1e-6  # of a vector's norm, left outside the basis


class Span:
    def __init__(self, length: int, most: int, applied: Callable[[np.ndarray], np.ndarray]) -> None:
        self._applied = applied
        self._vectors = np.empty((most, length))
        self._images = np.empty((most, length))
        self._matrix = np.zeros((most, most))
        self.size = 0

    @property
    def is_full(self) -> bool:
        return self.size == len(self._vectors)

    @property
    def basis(self) -> np.ndarray:
        """[size, length]."""
        return self._vectors[: self.size]

    @property
    def matrix(self) -> np.ndarray:
        """H in the basis."""
        return self._matrix[: self.size, : self.size]

    def add(self, vector: np.ndarray) -> bool:
        """Add what the basis lacks of this vector. Return whether there was any."""
        vector = vector / max(float(np.linalg.norm(vector)), 1e-300)
        for _ in range(2):
            vector = vector - self.basis @ vector @ self.basis
        if (norm := np.linalg.norm(vector)) < _DEPENDENT:
            return False
        last = self.size
        self._vectors[last] = vector / norm
        self._images[last] = self._applied(self._vectors[last])
        self.size += 1
        self._matrix[last, : self.size] = self._matrix[: self.size, last] = self.basis @ self._images[last]
        return True

    def residuals(self, energies: np.ndarray, mixing: np.ndarray) -> np.ndarray:
        """Return (H − energy) times each combination, which are the columns of `mixing`."""
        return mixing.T @ self._images[: self.size] - (mixing * energies).T @ self.basis

    def restart(self, mixing: np.ndarray) -> None:
        """Keep only these orthonormal combinations."""
        size = mixing.shape[1]
        self._matrix[:size, :size] = mixing.T @ self.matrix @ mixing
        for rows in (self._vectors, self._images):
            rows[:size] = mixing.T @ rows[: self.size]
        self.size = size

    def fill(self, vectors: Sequence[np.ndarray]) -> None:
        """Begin anew with these."""
        self.size = 0
        for vector in vectors:
            self.add(vector)
