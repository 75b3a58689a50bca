"""E_loc(n) = Σ_m H_nm Ψ(m) / Ψ(n): the exact sum, or the paper's unbiased semi-stochastic one."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from sannbf_hpc.ansatz.state import Measurable
from sannbf_hpc.estimators.work import Work
from sannbf_hpc.kernels.interface import Amplitudes, Draws, Excitations, Guide, Selection


class Energies(NamedTuple):
    """E_loc and ⟨n|H|n⟩ of each sample, core energy included, and the control variate, whose mean is zero."""

    local: Tensor
    diagonal: Tensor
    control: Tensor

    def moments(self, weights: Tensor) -> Tensor:
        """[5, B]: the weights times 1, E, E², the diagonal energy, and E² times that."""
        square = self.local**2
        return weights * torch.stack(
            [torch.ones_like(weights), self.local, square, self.diagonal, square * self.diagonal]
        )


@dataclass(frozen=True)
class DrawPlan:
    """How the small elements are estimated, which changes the noise and never the mean.

    Attributes:
        count: About how many are drawn.
        guide: Where the draws are best spent.
        control: The multiple of the control variate that is added. With None it is not worked out.
    """

    count: float
    guide: Guide | None = None
    control: float | None = None


@dataclass(frozen=True)
class LocalEnergy:
    """Elements of at least `threshold` are summed, so a threshold of 0 gives the exact sum."""

    excitations: Excitations
    core_energy: float
    threshold: float
    plan: DrawPlan = DrawPlan(1)

    @property
    def exact(self) -> "LocalEnergy":
        return replace(self, threshold=0.0, plan=DrawPlan(1))

    def draws_for(self, state: Measurable) -> Draws:
        """The frozen state that the control variate needs also screens the draws, where amplitudes are dear."""
        plan = self.plan
        is_controlled = plan.control is not None
        breadth = Work.of(state).breadth if is_controlled else 1.0
        return Draws(Selection(self.threshold, plan.guide), round(plan.count), is_controlled, breadth)

    def __call__(self, state: Measurable, configurations: Tensor, amplitudes: Amplitudes, uniform: Tensor) -> Energies:
        """`uniform` [B] places each sample's draws."""
        plan = self.plan
        terms = self.excitations.local_terms(state, configurations, amplitudes, self.draws_for(state), uniform)
        diagonal = self.core_energy + terms.diagonal
        return Energies(diagonal + terms.off_diagonal + (plan.control or 0.0) * terms.control, diagonal, terms.control)
