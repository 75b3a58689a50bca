"""Projected CP compression of a genealogical spin function, by alternating least squares.

The loss is ‖Θ − P Θ_CP‖², where P projects on S_z = S as a Fourier sum over N + 1 angles. With all
other particles fixed it is quadratic in one particle's spinors.
"""

import numpy as np

from sannbf_hpc.spin.function import SpinFunction, quadrature
from sannbf_hpc.spin.paths import coupling_tensors, simplest_path

MOST_TERMS = 256
_SWEEPS_IN_A_ROUND = 15


class _Fit:
    """Spinors [R, N, 2] carry the coefficients within them."""

    def __init__(self, path: str, projected: bool) -> None:
        self.size, self.n_beta, self.projected = len(path), path.count("-"), projected
        self.tensors = coupling_tensors(path)
        count = self.size + 1 if projected else 1
        angles = 2 * np.pi * np.arange(count // 2 + 1) / count  # the other half are their conjugates
        self.phases = np.exp(1j * angles)
        twice = np.where((angles == 0) | np.isclose(angles, np.pi), 1, 2)
        self.projector = twice * np.exp(-1j * angles * self.n_beta) / count

    def _pair(self, spinor: np.ndarray) -> np.ndarray:
        """[R, R, angles]: one particle's factor in the overlap of two terms."""
        alpha, beta = spinor.T
        return np.outer(alpha, alpha)[:, :, None] + np.outer(beta, beta)[:, :, None] * self.phases

    def _extend(self, left: np.ndarray, site: int, spinor: np.ndarray) -> np.ndarray:
        """[R, bond]: the overlap of each term with Θ, one particle further to the right."""
        result = left * self.tensors[site, :, 0] * spinor[:, :1]
        result[:, 1:] += (left * self.tensors[site, :, 1] * spinor[:, 1:])[:, :-1]
        return result

    def _open(self, right: np.ndarray, site: int) -> np.ndarray:
        """[R, bond, 2]: the overlap from this particle to the end, with its own spinor left out."""
        return (
            np.stack([right, np.roll(right, -1, axis=1) * (np.arange(right.shape[1]) < self.n_beta)], 2)
            * self.tensors[site]
        )

    def _edge(self, terms: int, bond: int) -> np.ndarray:
        return np.tile(np.arange(self.n_beta + 1) == bond, (terms, 1)).astype(float)

    def loss(self, spinors: np.ndarray) -> tuple[float, float]:
        """The loss, and the sum of the terms' own squared norms."""
        overlap, left = self.projector, self._edge(len(spinors), 0)
        for site in range(self.size):
            overlap, left = overlap * self._pair(spinors[:, site]), self._extend(left, site, spinors[:, site])
        overlap = overlap.real.sum(axis=2)
        return max(0.0, float(1 + overlap.sum() - 2 * left[:, -1].sum())), float(overlap.trace())

    def sweep(self, spinors: np.ndarray, penalty: float) -> np.ndarray:
        """Minimize the loss plus `penalty` times the squared norms of the terms, particle by particle."""
        spinors, terms = spinors.copy(), len(spinors)
        overlaps, rights = [np.ones((terms, terms, 1), complex)], [self._edge(terms, self.n_beta)]
        for site in range(self.size - 1, 0, -1):
            overlaps.append(overlaps[-1] * self._pair(spinors[:, site]))
            rights.append((self._open(rights[-1], site) * spinors[:, site, None]).sum(axis=2))
        overlap, left, identity = self.projector, self._edge(terms, 0), np.eye(terms)
        by_spin = np.stack([np.ones_like(self.phases), self.phases], axis=1)
        for site in range(self.size):
            normal = ((overlap * overlaps.pop()) @ by_spin).real.transpose(2, 0, 1)
            wanted = (left[:, :, None] * self._open(rights.pop(), site)).sum(axis=1).T[:, :, None]
            ridge = (penalty * normal + 1e-16 * np.abs(normal).max() + 1e-300) * identity
            spinors[:, site] = np.linalg.solve(normal + ridge, wanted)[:, :, 0].T
            overlap, left = overlap * self._pair(spinors[:, site]), self._extend(left, site, spinors[:, site])
        return spinors

    def balanced(self, spinors: np.ndarray) -> np.ndarray:
        """The same function, with spinors of equal length and each term centred on the sector.

        Scaling all β components only scales a projected term. Uncentred, most of its norm lies in other
        sectors, and the Fourier sum would have to cancel that.
        """
        spinors, log_scale = spinors.copy(), np.zeros(len(spinors))
        for _ in range(12 if self.projected and self.n_beta else 0):
            squares = spinors**2 + 1e-300
            mean = (squares[:, :, 1] / squares.sum(axis=2)).sum(axis=1)
            shift = np.clip((self.n_beta - mean) / (self.size / 2), -1, 1)
            spinors[:, :, 1] *= np.exp(shift)[:, None]
            log_scale -= self.n_beta * shift
        lengths = np.linalg.norm(spinors, axis=2, keepdims=True) + 1e-300
        each = (np.log(lengths).sum(axis=1, keepdims=True) + log_scale[:, None, None]) / self.size
        return spinors / lengths * np.exp(each)

    def relax(self, spinors: np.ndarray, threshold: float, rounds: int) -> tuple[np.ndarray, float]:
        """Rounds of sweeps with momentum, until the loss is below the threshold or will not get there.

        Left alone, CP fits drift to huge terms that cancel, which float32 amplitudes could not follow.
        A penalty that shrinks with the loss holds the terms near one.
        """
        spinors = previous = best = self.balanced(spinors)
        loss, norms = self.loss(spinors)
        lowest, run = loss, 0
        for remaining in range(rounds, 0, -1):
            before, penalty = loss, 1e-3 * min(loss, 1.0)
            for _ in range(_SWEEPS_IN_A_ROUND):
                if lowest < threshold:
                    return best, lowest
                trial = self.sweep(spinors + run / (run + 3) * (spinors - previous), penalty)
                trial_loss, trial_norms = self.loss(trial)
                if run == 0 or trial_loss + penalty * trial_norms < loss + penalty * norms:
                    previous, spinors, loss, norms, run = spinors, trial, trial_loss, trial_norms, run + 1
                else:
                    spinors, run = self.balanced(spinors), 0
                if loss < lowest:
                    best, lowest = spinors, loss
            if loss > before * max(threshold / max(loss, 1e-300), 1e-7) ** (0.3 / remaining):
                break
        return best, lowest


def _absorbed(function: SpinFunction) -> np.ndarray:
    spinors = function.spinors.copy()
    spinors[:, 0] *= function.coefficients[:, None]
    return spinors


def loss_of(function: SpinFunction, path: str, projected: bool = True) -> float:
    if not path:
        return float((1 - function.coefficients.sum()) ** 2)
    fit = _Fit(path, projected)
    return fit.loss(fit.balanced(_absorbed(function)))[0]


def compress(
    path: str,
    threshold: float = 1e-7,
    terms: int | None = None,
    projected: bool = True,
    random_start: bool = False,
    seed: int = 0,
    rounds: int = 60,
) -> SpinFunction:
    """Fit `terms` terms, or add terms until the loss is below `threshold` or there are MOST_TERMS."""
    n_alpha, n_beta = path.count("+"), path.count("-")
    if not path:
        return SpinFunction(np.ones(1), np.ones((1, 0, 2)))
    fit, random = _Fit(path, projected), np.random.default_rng(seed)
    from_rule = projected and not random_start and path == simplest_path(n_alpha, n_beta)
    spinors, count = np.empty((0, len(path), 2)), terms or 1
    while True:
        if from_rule:
            spinors = _absorbed(quadrature(n_alpha, n_beta, count))
        else:
            fresh = random.normal(size=(count - len(spinors), len(path), 2))
            fresh /= np.linalg.norm(fresh, axis=2, keepdims=True)
            fresh[:, 0] *= 1e-3
            spinors = np.concatenate([spinors, fresh])
        spinors, loss = fit.relax(spinors, 1e-14 if terms else threshold, rounds)
        if terms or loss < threshold or count == MOST_TERMS:
            break
        count = min(MOST_TERMS, count + (1 if from_rule else max(1, count // 8)))
    spinors = fit.balanced(spinors)
    lengths = np.linalg.norm(spinors, axis=2, keepdims=True) + 1e-300
    return SpinFunction(lengths.prod(axis=(1, 2)), spinors / lengths)
