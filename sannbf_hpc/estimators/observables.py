"""From samples to the sums that observables need, and from those sums to what users asked for."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sannbf_hpc.ansatz.state import State
from sannbf_hpc.estimators import density
from sannbf_hpc.estimators.error_bars import Measured, jackknife
from sannbf_hpc.estimators.rotated_spin import add_rotated_spin_correlation
from sannbf_hpc.estimators.spin import add_spin_correlation, flips_chunk
from sannbf_hpc.hamiltonian.integrals import Sector
from sannbf_hpc.kernels.composed import BYTES_PER_CONNECTION
from sannbf_hpc.kernels.interface import Amplitudes
from sannbf_hpc.settings import Estimate
from sannbf_hpc.streams import Stream

SPIN_DENSITY_MATRIX = "spin_density_matrix"  # for the PySCF solver; not a campaign's observable


@dataclass(frozen=True, eq=False)
class Observables:
    """Results are for electrons in the user's orbitals; `rotation` has the sampled ones as its columns.

    With `samples_spins`, spin correlations in those orbitals are drawn, and need no two-body density matrix.
    """

    sector: Sector
    options: Estimate
    of_holes: bool = False
    rotation: np.ndarray | None = None
    samples_spins: bool = False

    @property
    def names(self) -> tuple[str, ...]:
        implied = ("group_spin_correlation",) if self.options.groups else ()
        return tuple(dict.fromkeys(self.options.observables + implied))

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The sums to collect."""
        size, names = self.sector.orbitals, set(self.names)
        two_body = self.options.needs_two_body(self.rotation is not None and not self.samples_spins)
        wanted = {
            "weight": (True, ()),
            "spins": (self.options.correlates_spins and not two_body, (size, size)),
            "one_body": (two_body or bool(names & {"rdm1", "natural_occupations", "spin_density"}), (2, size, size)),
            "two_body": (two_body, (size,) * 4),
            "pair_weight": ("renyi2" in names, ()),
            "purity": ("renyi2" in names, (size - 1,)),
        }
        return {name: shape for name, (needed, shape) in wanted.items() if needed}

    def empty_sums(self, groups: int, device: torch.device) -> dict[str, Tensor]:
        return {
            name: torch.zeros(groups, *shape, dtype=torch.float64, device=device) for name, shape in self.shapes.items()
        }

    def add(
        self,
        sums: dict[str, Tensor],
        state: State,
        configurations: Tensor,
        amplitudes: Amplitudes,
        weights: Tensor,
        stream: Stream,
    ) -> None:
        """Add one group's samples to its sums. The purity needs pairs, and is left to the caller."""
        sector, workspace = self.sector, state.kernels.workspace
        sums["weight"] += weights.sum()
        hops = sector.connections if "two_body" in sums else sector.particles * sector.orbitals
        chunk = max(1, min(flips_chunk(sector, workspace), workspace // (2 * BYTES_PER_CONNECTION * (hops + 1))))
        for first in range(0, len(weights), chunk):
            part = slice(first, first + chunk)
            batch = state, sector, configurations[part], amplitudes.take(part), weights[part]
            if "spins" in sums and self.rotation is None:
                add_spin_correlation(sums["spins"], *batch)
            elif "spins" in sums:
                owners = torch.arange(len(weights), device=weights.device)[part]
                uniform = stream.uniform(owners, sector.particles**2).T
                add_rotated_spin_correlation(sums["spins"], weights.new_tensor(self.rotation), uniform, *batch)
            if "one_body" in sums:
                density.add_densities(sums["one_body"], sums.get("two_body"), *batch)

    def results(self, sums: dict[str, np.ndarray], rounding: float) -> dict[str, Measured]:
        measured = jackknife(self._values, {name: sums[name] for name in self.shapes})
        return {name: Measured(value, np.hypot(error, rounding)) for name, (value, error) in measured.items()}

    def _values(self, totals: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        values = self._densities(totals) if "one_body" in totals else {}
        if "spins" in totals:
            values["spin_correlation"] = totals["spins"] / totals["weight"]
        if self.options.groups:
            members = np.array([np.isin(range(self.sector.orbitals), group) for _, group in self.options.groups])
            values["group_spin_correlation"] = members @ values["spin_correlation"] @ members.T
        if "purity" in totals:
            # Too few swaps can leave nothing positive; the floor makes the error bar show it.
            values["renyi2"] = -np.log(np.maximum(totals["purity"] / totals["pair_weight"], 1e-12))
        return {name: values[name] for name in self.names}

    def _densities(self, totals: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        by_spin = (totals["one_body"] + totals["one_body"].swapaxes(1, 2)) / (2 * totals["weight"])
        two_body = density.symmetric_two_body(totals["two_body"] / totals["weight"]) if "two_body" in totals else None
        if self.of_holes:
            two_body = None if two_body is None else density.electron_two_body(two_body, by_spin.sum(axis=0))
            by_spin = density.electron_one_body(by_spin)
        if self.rotation is not None:
            by_spin = self.rotation @ by_spin @ self.rotation.T
            for _ in range(4):
                two_body = None if two_body is None else np.tensordot(two_body, self.rotation, (0, 1))
        one_body = by_spin.sum(axis=0)
        values = {
            "rdm1": one_body,
            SPIN_DENSITY_MATRIX: by_spin[0] - by_spin[1],
            "natural_occupations": np.linalg.eigvalsh(one_body)[::-1],
            "spin_density": (by_spin[0] - by_spin[1]).diagonal(),
        }
        if two_body is not None:
            values |= {"rdm2": two_body, "spin_correlation": density.spin_correlation_from(two_body, one_body)}
        return values
