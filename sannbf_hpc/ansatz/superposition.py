"""Wavefunctions that are made of several states."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sannbf_hpc.ansatz.shape import Shape
from sannbf_hpc.ansatz.state import Measurable
from sannbf_hpc.kernels.interface import Amplitudes, DeterminantSum, FrozenOrbitals, Kernels


@dataclass(frozen=True, eq=False)
class Basis:
    """The states Ψ_j / exp(log_scales[j]), whose norms are alike. As a wavefunction it is their root sum of squares.

    That has weight wherever any of them has, and bounds each.
    """

    states: tuple[Measurable, ...]
    log_scales: np.ndarray
    is_replayable = False

    def each(self, configurations: Tensor) -> Amplitudes:
        """[n, B]."""
        signs, logs = zip(*(state.amplitudes(configurations) for state in self.states), strict=True)
        return Amplitudes(torch.stack(signs), torch.stack(logs) - logs[0].new_tensor(self.log_scales)[:, None])

    def amplitudes(self, configurations: Tensor) -> Amplitudes:
        log = (2 * self.each(configurations).log).logsumexp(dim=0) / 2
        return Amplitudes(log.isfinite().double(), log)


@dataclass(frozen=True, eq=False)
class Superposition:
    """Σ_j coefficients[j] basis_j. It takes its sizes and its frozen orbitals from the state number `leading`."""

    basis: Basis
    coefficients: np.ndarray
    leading: int
    is_replayable = False

    @property
    def shape(self) -> Shape:
        return self.basis.states[self.leading].shape

    @property
    def form(self) -> DeterminantSum:
        return self.basis.states[self.leading].form

    @property
    def kernels(self) -> Kernels:
        return self.basis.states[self.leading].kernels

    @property
    def precision(self) -> torch.dtype:
        return self.basis.states[self.leading].precision

    def amplitudes(self, configurations: Tensor) -> Amplitudes:
        signs, logs = self.basis.each(configurations)
        return Amplitudes(signs * logs.new_tensor(self.coefficients)[:, None], logs).summed(dim=0)

    def frozen(self, configurations: Tensor) -> FrozenOrbitals:
        return self.basis.states[self.leading].frozen(configurations)
