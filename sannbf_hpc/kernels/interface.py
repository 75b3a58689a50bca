"""What all back ends offer, and the values that pass through them.

A batch of configurations is an int64 tensor [B, 2, W]: bit p % 64 of word p // 64 is the occupation
of orbital p, first for α and then for β.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from sannbf_hpc.hamiltonian.integrals import Hamiltonian, Sector
from sannbf_hpc.spin.function import SpinFunction
from sannbf_hpc.streams import Stream

MOVES = ("single", "double", "exchange")
GUIDE_RANGE = 9.0
NEGLIGIBLE = 1e-15
#: A frozen determinant that a replacement multiplies by more is nearly singular, and left out of the control variate.
LARGEST_REPLACEMENT = 1e4


class Amplitudes(NamedTuple):
    """Ψ = sign · exp(log), both float64 [B]. A zero has sign 0 and log −inf.

    In terms that are yet to be `summed`, the sign may be any real factor.
    """

    sign: Tensor
    log: Tensor

    def take(self, index: Tensor | slice | tuple[slice | int | None, ...]) -> "Amplitudes":
        return Amplitudes(self.sign[index], self.log[index])

    def largest_first(self) -> Tensor:
        """An order that rounding does not decide: by symmetry, many amplitudes are equal."""
        return self.log.round(decimals=3).argsort(descending=True, stable=True)

    def times(self, factors: Tensor) -> "Amplitudes":
        """As terms, in the shape of the `factors`."""
        return Amplitudes(self.sign.view(factors.shape) * factors, self.log.view(factors.shape))

    def summed(self, dim: int) -> "Amplitudes":
        top = self.log.amax(dim, keepdim=True).clamp_min(-1e300)
        total = (self.log - top).exp_().mul_(self.sign).sum(dim)
        return Amplitudes(total.sign(), total.abs().log() + top.squeeze(dim))

    def over(self, other: "Amplitudes") -> Tensor:
        """The ratio, and 0 where `other` is zero: such a configuration has no weight."""
        ratio = self.sign * other.sign * (self.log - other.log).exp()
        return ratio.masked_fill_(other.sign == 0, 0.0)


class Distinct(NamedTuple):
    """rows[inverse] is the batch that was given."""

    rows: Tensor
    inverse: Tensor


class Connections(NamedTuple):
    """⟨n|H|n⟩ [B] without the core energy, and off-diagonal terms: ⟨source|H|target⟩ = element.

    Where a row is drawn, `size` is an element's magnitude times the guide's guess.
    """

    diagonal: Tensor
    source: Tensor
    target: Tensor
    element: Tensor
    size: Tensor


class Proposal(NamedTuple):
    """New configurations m for n, and log T(m → n) − log T(n → m)."""

    configurations: Tensor
    log_ratio: Tensor


@dataclass(frozen=True, eq=False)
class Perceptron:
    """A network from two bit strings to orbitals.

    The first pre-activation is `offset` [h] plus the rows of `table` [2K, h] at the set bits. Each
    of `layers` [inputs + 1, outputs] follows the `activation`, "silu" or "tanh", and has its bias as its last row.

    `jastrow` [K + 1, K] multiplies Ψ by exp([n, 1] · jastrow · n), where n are the spatial occupations.
    `pair_layer` takes the place of the last layer for the rows of doubly occupied orbitals, in a spin-adapted form.
    """

    table: Tensor
    offset: Tensor
    layers: tuple[Tensor, ...]
    activation: str = "silu"
    jastrow: Tensor | None = None
    pair_layer: Tensor | None = None


@dataclass(frozen=True, eq=False)
class DeterminantSum:
    """Ψ = Σ_sets Σ_r C_r det(occupied rows of the orbitals, column j times spinor [r, j] at the row's spin).

    Orbitals are [sets, rows, N]. If `spin_adapted`, both spins read the same K rows and the network
    sees only which orbitals are occupied and doubly occupied. If not, β has K rows of its own and the
    network sees both strings.
    """

    sector: Sector
    spin: SpinFunction
    sets: int
    spin_adapted: bool

    @property
    def beta_row(self) -> int:
        return 0 if self.spin_adapted else self.sector.orbitals

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.sets, self.beta_row + self.sector.orbitals, self.sector.particles

    def of_nothing(self, configurations: Tensor) -> Amplitudes:
        """A full or an empty shell: each set gives the determinant of no rows."""
        ones = torch.ones(len(configurations), dtype=torch.float64, device=configurations.device)
        return Amplitudes(ones, (ones * self.sets * self.spin.coefficients.sum()).log())

    def network_input(self, configurations: Tensor) -> Tensor:
        if not self.spin_adapted:
            return configurations
        alpha, beta = configurations.unbind(1)
        return torch.stack([alpha | beta, alpha & beta], dim=1)


@dataclass(frozen=True, eq=False)
class Symmetries:
    """Operator g takes orbital p to `targets` [g, p], times `signs` [g, p]. It counts with its `characters` [g]."""

    targets: np.ndarray
    signs: np.ndarray
    characters: np.ndarray


class Images(NamedTuple):
    """The images of each configuration in turn [B × G, 2, W].

    `factors` [B, G] are the characters times the signs that the creators take on their way into order.
    """

    configurations: Tensor
    factors: Tensor


@dataclass(frozen=True, eq=False)
class Guide:
    """A cheap guess of |Ψ(m) / Ψ(n)| from spatial occupations, which tells where draws are best spent.

    Its log is the change of linear · n + ½ n · quadratic · n, or `exchange` where two spins only swap.
    The part that depends on n and the part that does not are each held within ±GUIDE_RANGE.
    """

    linear: np.ndarray
    quadratic: np.ndarray
    exchange: float

    @staticmethod
    def flat(orbitals: int) -> "Guide":
        return Guide(np.zeros(orbitals), np.zeros((orbitals, orbitals)), 0.0)

    @property
    def hop(self) -> np.ndarray:
        """[K, K]: the part of a hop's log that does not depend on the configuration."""
        diagonal = self.quadratic.diagonal()
        return (diagonal[:, None] + diagonal) / 2 - self.quadratic


@dataclass(frozen=True)
class Selection:
    """Elements of at least `threshold` are kept. The rest are drawn in proportion to |H| times the guide."""

    threshold: float
    guide: Guide | None = None


@dataclass(frozen=True)
class Draws:
    """About `count` of the elements that `selection` does not keep are drawn, with the control variate or without.

    With it and a `breadth` above 1, so many times more are drawn, and `screening.py` picks `count` among them.
    """

    selection: Selection
    count: float
    is_controlled: bool = False
    breadth: float = 1.0

    @property
    def is_screened(self) -> bool:
        return self.is_controlled and self.breadth > 1 and self.selection.threshold == np.inf

    @property
    def candidates(self) -> float:
        return self.count * self.breadth if self.is_screened else self.count


class FrozenOrbitals(NamedTuple):
    """Each sample's own `orbitals` [B, sets, rows, N]. Held fixed, they give a state that is like Ψ near the sample.

    Where the spatial occupations change by δ, it is closer still times exp(δ · curvature · δ), which is symmetric.
    """

    orbitals: Tensor
    form: DeterminantSum
    curvature: Tensor

    @staticmethod
    def plain(orbitals: Tensor, form: DeterminantSum) -> "FrozenOrbitals":
        size = form.sector.orbitals
        return FrozenOrbitals(orbitals, form, orbitals.new_zeros(size, size, dtype=torch.float64))


class FrozenRows(NamedTuple):
    """For that state Φ: Σ_m H_nm Φ(m) / Φ(n) over all m ≠ n [B], and Φ(target) / Φ(source) of some connections.

    `exponents` are their δ · curvature · δ.
    """

    sums: Tensor
    ratios: Tensor
    exponents: Tensor


class LocalTerms(NamedTuple):
    """Each is [B]. E_loc is the core energy + `diagonal` + `off_diagonal`, plus any multiple of `control`.

    `control` is the frozen state's whole row less its estimate from the same draws, so its expectation is zero.
    """

    diagonal: Tensor
    off_diagonal: Tensor
    control: Tensor


class Chains(NamedTuple):
    """This rank's walkers: their numbers over all ranks, their places, and their amplitudes in the current state."""

    numbers: Tensor
    configurations: Tensor
    amplitudes: Amplitudes


class Moves(NamedTuple):
    """`length` Metropolis moves that sample |Ψ|^exponent. `shares` gives how often each of MOVES is proposed."""

    length: int
    exponent: float
    shares: tuple[float, ...]
    stream: Stream


class Wavefunction(Protocol):
    """All that sampling needs."""

    @property
    def is_replayable(self) -> bool:
        """Whether its amplitudes are only calls of `Kernels` that need nothing from the host, as a CUDA graph asks."""

    def amplitudes(self, configurations: Tensor) -> Amplitudes: ...


class Freezable(Wavefunction, Protocol):
    @property
    def form(self) -> DeterminantSum: ...

    def frozen(self, configurations: Tensor) -> FrozenOrbitals: ...


class Excitations(Protocol):
    """The jobs that need one Hamiltonian. Each is whole, so that a back end may fuse it."""

    def local_terms(
        self, state: Freezable, configurations: Tensor, amplitudes: Amplitudes, draws: Draws, uniform: Tensor
    ) -> LocalTerms:
        """The local energies of these samples, whose draws are placed by `uniform` [B]."""

    def advance(self, state: Wavefunction, chains: Chains, moves: Moves, /) -> tuple[Chains, Tensor]:
        """The chains after the moves, and for each the number of moves that changed it."""

    def connect(self, configurations: Tensor, selection: Selection, draws: float, uniform: Tensor) -> Connections:
        """Rows of H written out, which only the guide's fit and the selected CI need.

        They have the large elements, and about `draws` of the rest, each divided by its chance of being drawn.
        The draws are systematic, without repeats, and placed by uniform[b], so the expectation is the whole row.
        """

    def expected_connections(self, selection: Selection, draws: float) -> float:
        """About how many elements `connect` holds in memory for one configuration."""


class Kernels(Protocol):
    device: torch.device

    @property
    def workspace(self) -> int:
        """The bytes that one call may use for its temporaries."""

    def distinct(self, configurations: Tensor) -> Distinct: ...

    def amplitudes(self, network: Perceptron, form: DeterminantSum, configurations: Tensor) -> Amplitudes:
        """A batch may have many repeats, of determinants and of network inputs."""

    def determinants(
        self, orbitals: Tensor, labels: Tensor, form: DeterminantSum, configurations: Tensor
    ) -> Amplitudes:
        """Configuration b reads orbitals[labels[b]], of [inputs, sets, rows, N]."""

    def orbital_gradient(self, orbitals: Tensor, form: DeterminantSum, configurations: Tensor) -> Tensor:
        """∂ log|Ψ| / ∂ orbitals, [B, sets, rows, N], worked out in float64. Finite everywhere, and zero where Ψ is."""

    def images(self, symmetries: Symmetries, configurations: Tensor) -> Images: ...

    def sum_of_images(self, factors: Tensor, amplitudes: Amplitudes) -> Amplitudes:
        """[B], from the `factors` of some `Images` and their amplitudes."""

    def within_irrep(self, sector: Sector, configurations: Tensor, amplitudes: Amplitudes) -> Amplitudes:
        """The same amplitudes, but zero outside the irrep of a sector that has labels."""

    def excitations(self, hamiltonian: Hamiltonian) -> Excitations: ...


def affinity(hamiltonian: Hamiltonian) -> np.ndarray:
    """[K, K], symmetric and positive: how readily a move between two orbitals is proposed."""
    size = hamiltonian.sector.orbitals
    hopping = hamiltonian.even_fock()
    total = np.full((size, size), 1.0 / size)
    for coupling in (np.abs(hopping + hopping.T), np.sqrt(np.abs(hamiltonian.exchange))):
        np.fill_diagonal(coupling, 0.0)
        total += coupling / max(coupling.max(), 1e-12)
    return total
