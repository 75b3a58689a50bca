"""From samples to the sums that observables need, and from those sums to what users asked for."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sannbf_hpc.ansatz.state import Measurable
from sannbf_hpc.estimators import density, orbital_entanglement
from sannbf_hpc.estimators.configurations import LEADING, spatial, weights_on
from sannbf_hpc.estimators.error_bars import Measured, jackknife
from sannbf_hpc.estimators.rotated_spin import add_rotated_spin_correlation
from sannbf_hpc.estimators.spin import add_spin_correlation, flips_chunk
from sannbf_hpc.hamiltonian.integrals import Sector
from sannbf_hpc.kernels.bits import unpack
from sannbf_hpc.kernels.composed import BYTES_PER_CONNECTION
from sannbf_hpc.kernels.interface import Amplitudes
from sannbf_hpc.settings import Estimate
from sannbf_hpc.streams import Stream

# For the PySCF solver; no campaign asks for them.
SPIN_DENSITY_MATRIX = "spin_density_matrix"
RDM2_BY_SPINS = "rdm2_by_spins"
#: Those that collect the one-body density matrix, from which a molecule's natural orbitals follow.
_WITH_ONE_BODY = {"rdm1", "natural_occupations", "spin_density", "leading_configurations", "mutual_information"}


@dataclass(frozen=True, eq=False)
class Observables:
    """Results are for electrons in the user's orbitals; `rotation` has the sampled ones as its columns.

    With `samples_spins`, spin correlations in those orbitals are drawn, and need no two-body density matrix,
    and the orbitals' entropies are of those orbitals too.
    The leading configurations are sought among the `candidates`.
    """

    sector: Sector
    options: Estimate
    of_holes: bool = False
    rotation: np.ndarray | None = None
    samples_spins: bool = False
    candidates: Tensor | None = None

    @property
    def names(self) -> tuple[str, ...]:
        implied = ("group_spin_correlation",) if self.options.groups else ()
        return tuple(dict.fromkeys(self.options.observables + implied))

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The sums to collect."""
        size = self.sector.orbitals
        names = set(self.names)
        by_spins = RDM2_BY_SPINS in names
        two_body = self.options.needs_two_body(self.rotation is not None and not self.samples_spins)
        wanted = {
            "weight": (True, ()),
            "spins": (self.options.correlates_spins and not two_body, (size, size)),
            "one_body": (two_body or by_spins or bool(names & _WITH_ONE_BODY), (2, size, size)),
            "two_body": (two_body or by_spins, (2, 2) * by_spins + (size,) * 4),
            "orbital_states": (bool(names & {"orbital_entropy", "mutual_information"}), (size, 4)),
            "rotated_states": (
                "orbital_entropy" in names and self.rotation is not None and self.samples_spins,
                (size, 4),
            ),
            "pair_states": ("mutual_information" in names, (size * (size - 1) // 2, *orbital_entanglement.PAIR_SHAPE)),
            "configurations": (self.candidates is not None, (0 if self.candidates is None else len(self.candidates),)),
            "pair_weight": ("renyi2" in names, ()),
            "purity": ("renyi2" in names, (size - 1,)),
        }
        return {name: shape for name, (needed, shape) in wanted.items() if needed}

    def by_groups(self, spin_correlation: np.ndarray) -> np.ndarray:
        members = np.array([np.isin(range(self.sector.orbitals), group) for _, group in self.options.groups or ()])
        return members @ spin_correlation @ members.T

    def empty_sums(self, groups: int) -> dict[str, Tensor]:
        """On the host, since a card would have no room for a two-body density matrix of each group."""
        return {
            name: torch.zeros(groups, *shape, dtype=torch.float64, device="cpu") for name, shape in self.shapes.items()
        }

    @contextmanager
    def lent(self, sums: dict[str, Tensor], group: int, device: torch.device) -> Iterator[dict[str, Tensor]]:
        """One group's sums on the device, to be added to."""
        own = {name: sums[name][group].to(device) for name in self.shapes}
        yield own
        for name, values in own.items():
            sums[name][group] = values

    def add(
        self,
        sums: dict[str, Tensor],
        state: Measurable,
        configurations: Tensor,
        amplitudes: Amplitudes,
        weights: Tensor,
        stream: Stream,
    ) -> None:
        """Add one group's samples to its sums. The purity needs pairs, and is left to the caller."""
        sector, workspace = self.sector, state.kernels.workspace
        sums["weight"] += weights.sum()
        if self.candidates is not None:
            sums["configurations"] += weights_on(state.kernels, self.candidates, spatial(configurations), weights)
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
            if "orbital_states" in sums:
                orbital_entanglement.add_orbital_states(sums["orbital_states"], configurations[part], weights[part])
            if "rotated_states" in sums:
                orbital_entanglement.add_rotated_orbital_states(
                    sums["rotated_states"], weights.new_tensor(self.rotation), *batch
                )
            if "pair_states" in sums:
                orbital_entanglement.add_pair_states(sums["pair_states"], state, sector.orbitals, *batch[2:])

    def results(self, sums: dict[str, np.ndarray], rounding: float) -> dict[str, Measured]:
        measured = jackknife(self._values, {name: sums[name] for name in self.shapes})
        if self.candidates is not None:
            leading = self._leading(sums)
            measured["leading_configurations"] = Measured(
                *(part[leading] for part in measured["leading_configurations"])
            )
        return {name: Measured(value, np.hypot(error, rounding)) for name, (value, error) in measured.items()}

    def values(self, sums: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Without their errors."""
        return self._values({name: sums[name].sum(axis=0) for name in self.shapes})

    def leading_occupations(self, sums: dict[str, np.ndarray]) -> np.ndarray | None:
        """[n, K]: the electrons in each orbital, for the weights that `results` gives."""
        if self.candidates is None:
            return None
        levels = unpack(self.candidates, self.sector.orbitals).sum(dim=1).cpu().numpy()[self._leading(sums)]
        return 2 - levels if self.of_holes else levels

    def one_body(self, sums: dict[str, np.ndarray]) -> np.ndarray | None:
        """The spin-summed density matrix, if these observables collect it."""
        if "one_body" not in self.shapes:
            return None
        return self._densities({name: sums[name].sum(axis=0) for name in ("weight", "one_body")})["rdm1"]

    def _leading(self, sums: dict[str, np.ndarray]) -> np.ndarray:
        weights = sums["configurations"].sum(axis=0) / sums["weight"].sum()
        order = np.argsort(-weights.round(9), kind="stable")[:LEADING]
        return order[weights[order] > 1e-12]

    def _values(self, totals: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        values = self._densities(totals) if "one_body" in totals else {}
        if "spins" in totals:
            values["spin_correlation"] = totals["spins"] / totals["weight"]
        if self.options.groups:
            values["group_spin_correlation"] = self.by_groups(values["spin_correlation"])
        if "configurations" in totals:
            values["leading_configurations"] = totals["configurations"] / totals["weight"]
        if "orbital_states" in totals:
            values["orbital_entropy"] = orbital_entanglement.entropy(totals["orbital_states"] / totals["weight"])
        if "pair_states" in totals:
            pairs = totals["pair_states"] / totals["weight"]
            values["mutual_information"] = orbital_entanglement.mutual_information(values["orbital_entropy"], pairs)
        if "rotated_states" in totals:  # a weight that noise has made negative still has to add to the error bar
            values["orbital_entropy"] = orbital_entanglement.entropy(
                np.abs(totals["rotated_states"] / totals["weight"])
            )
        if "purity" in totals:
            # Too few swaps can leave nothing positive; the floor makes the error bar show it.
            values["renyi2"] = -np.log(np.maximum(totals["purity"] / totals["pair_weight"], 1e-12))
        return {name: values[name] for name in self.names}

    def _densities(self, totals: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        sampled = (totals["one_body"] + totals["one_body"].swapaxes(1, 2)) / (2 * totals["weight"])
        by_spin = density.electron_one_body(sampled) if self.of_holes else sampled
        if self.rotation is not None:
            by_spin = self.rotation @ by_spin @ self.rotation.T
        one_body = by_spin.sum(axis=0)
        values = {
            "rdm1": one_body,
            SPIN_DENSITY_MATRIX: by_spin[0] - by_spin[1],
            "natural_occupations": np.linalg.eigvalsh(one_body)[::-1],
            "spin_density": (by_spin[0] - by_spin[1]).diagonal(),
        }
        if "two_body" in totals:
            two_body = self._two_body(totals["two_body"] / totals["weight"], sampled)
            if RDM2_BY_SPINS in self.names:
                values[RDM2_BY_SPINS] = two_body
                two_body = two_body.sum(axis=(0, 1))
            values |= {"rdm2": two_body, "spin_correlation": density.spin_correlation_from(two_body, one_body)}
        return values

    def _two_body(self, two_body: np.ndarray, one_body: np.ndarray) -> np.ndarray:
        """From the matrices of the sampled particles and orbitals."""
        if RDM2_BY_SPINS in self.names:
            two_body = density.symmetric_by_spins(two_body)
            two_body = density.electron_two_body_by_spins(two_body, one_body) if self.of_holes else two_body
        else:
            two_body = density.symmetric_two_body(two_body)
            two_body = density.electron_two_body(two_body, one_body.sum(axis=0)) if self.of_holes else two_body
        return two_body if self.rotation is None else density.rotated_two_body(two_body, self.rotation)
