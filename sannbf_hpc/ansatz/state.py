"""What sampling, measuring and optimizing ask of a wavefunction."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np
import torch
from torch import Tensor

from sannbf_hpc.ansatz.jacobian import Jacobian
from sannbf_hpc.ansatz.shape import Shape
from sannbf_hpc.kernels.interface import Amplitudes, DeterminantSum, Freezable, FrozenOrbitals, Kernels
from sannbf_hpc.spin.function import SpinFunction


class Measurable(Freezable, Protocol):
    """What an estimate needs: a `State`, or a superposition of several."""

    @property
    def shape(self) -> Shape: ...

    @property
    def kernels(self) -> Kernels: ...

    @property
    def precision(self) -> torch.dtype: ...


@dataclass(frozen=True, eq=False)
class State(ABC):
    """A network that gives the orbitals of a sum of determinants.

    The parameters are one float64 vector; amplitudes and their derivatives are in `precision`.
    """

    shape: Shape
    form: DeterminantSum
    kernels: Kernels
    precision: torch.dtype
    parameters: Tensor

    @property
    def is_replayable(self) -> bool:
        return False

    @property
    def images(self) -> int:
        """How many amplitudes of the network make one of its own."""
        return self.form.sets // self.shape.sets

    def with_parameters(self, parameters: Tensor) -> Self:
        return replace(self, parameters=parameters)

    def amplitudes(self, configurations: Tensor) -> Amplitudes:
        """Projected on the sector's irrep, if it has one."""
        amplitudes = self.in_all_irreps(configurations)
        sector = self.shape.sector
        return self.kernels.within_irrep(sector, configurations, amplitudes) if sector.labels else amplitudes

    @abstractmethod
    def in_all_irreps(self, configurations: Tensor) -> Amplitudes: ...

    @abstractmethod
    def frozen(self, configurations: Tensor) -> FrozenOrbitals: ...

    @abstractmethod
    def jacobian(self, configurations: Tensor) -> Jacobian: ...

    def restrained_jacobian(self, configurations: Tensor, output_scales: Tensor) -> tuple[Jacobian, Tensor | float]:
        """By parameters in other units, which are returned, in which each output moves only by its scale."""
        return self.jacobian(configurations), 1.0


def determinant_form(shape: Shape, spin: SpinFunction | None) -> DeterminantSum:
    if spin is None or not shape.spin_adapted:
        spin = SpinFunction(np.ones(1), np.ones((1, shape.sector.particles, 2)))
    return DeterminantSum(shape.sector, spin, shape.sets, shape.spin_adapted)
