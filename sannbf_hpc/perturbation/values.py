"""A state's amplitudes as plain numbers. The perturbers ask for the same ones very many times."""

import math

import torch
from torch import Tensor

from sannbf_hpc.ansatz.state import Measurable

_MOST_REMEMBERED = 20_000_000  # determinants
_MOST_ORBITALS = 22  # each spin has a table of all its bit strings


class Values:
    """Ψ / exp(`log_scale`). Where a table of the whole space is small, each amplitude is worked out once."""

    def __init__(self, state: Measurable, log_scale: float) -> None:
        self._state = state
        self._log_scale = log_scale
        self._table: Tensor | None = None
        sector = state.shape.sector
        counts = sector.n_alpha, sector.n_beta
        alpha, beta = (math.comb(sector.orbitals, count) for count in counts)
        if alpha * beta <= _MOST_REMEMBERED and sector.orbitals <= _MOST_ORBITALS:
            strings = torch.arange(2**sector.orbitals, device=state.kernels.device)
            particles = sum((strings >> orbital & 1 for orbital in range(1, sector.orbitals)), strings & 1)
            ranks = [(particles == count).cumsum(dim=0) - 1 for count in counts]
            self._places = ranks[0] * beta, ranks[1]
            self._table = strings.new_full((alpha * beta,), torch.nan, dtype=torch.float64)

    def __call__(self, determinants: Tensor) -> Tensor:
        if self._table is None:
            return self._worked_out(determinants)
        places = self._places[0].take(determinants[:, 0, 0]) + self._places[1].take(determinants[:, 1, 0])
        values = self._table.take(places)
        new = values.isnan().nonzero()[:, 0]
        self._table[places[new]] = values[new] = self._worked_out(determinants[new])
        return values

    def _worked_out(self, determinants: Tensor) -> Tensor:
        sign, log = self._state.amplitudes(determinants)
        return sign * (log - self._log_scale).exp()
