"""Local energies and Metropolis chains in a few launches each, and with no wait for the host."""

import itertools
import math
from typing import Any, NamedTuple

import torch
import warp as wp
from torch import Tensor

from sannbf_hpc.hamiltonian.integrals import Hamiltonian, Sector
from sannbf_hpc.kernels.batches import Workspace
from sannbf_hpc.kernels.composed import MOVES_AT_ONCE, advance_by_parts
from sannbf_hpc.kernels.interface import (
    Amplitudes,
    Chains,
    Connections,
    Draws,
    Freezable,
    FrozenOrbitals,
    Guide,
    LocalTerms,
    Moves,
    PerceptronState,
    Proposal,
    Selection,
    Wavefunction,
    affinity,
)
from sannbf_hpc.kernels.warp import inverses, moves, rows
from sannbf_hpc.kernels.warp.blocks import Walk
from sannbf_hpc.kernels.warp.evaluator import Evaluator, inversion_bytes
from sannbf_hpc.kernels.warp.integrals import DeviceIntegrals
from sannbf_hpc.kernels.warp.runtime import array, launch

_RESCALINGS = 3
_BYTES_PER_SEGMENT = 40
_BYTES_PER_SLOT = 128


class _Rows(NamedTuple):
    """Rows of one width: `targets` [B × width, 2, W] and `elements` [B, width], padded with the sample and zero."""

    diagonal: Tensor
    targets: Tensor
    elements: Tensor
    control: Tensor


class WarpExcitations:
    def __init__(self, hamiltonian: Hamiltonian, evaluator: Evaluator, device: torch.device, memory: Workspace) -> None:
        sector = hamiltonian.sector
        self._sector = sector
        self._evaluator = evaluator
        self._device = device
        self._memory = memory
        self._integrals = integrals = DeviceIntegrals()
        integrals.orbitals = sector.orbitals
        integrals.n_alpha = sector.n_alpha
        integrals.n_beta = sector.n_beta
        integrals.one_body = array(self._on_device(hamiltonian.one_body))
        integrals.two_body = array(self._on_device(hamiltonian.two_body))
        integrals.affinity = array(self._on_device(affinity(hamiltonian)))
        self._segments = torch.tensor(_segments(sector), dtype=torch.int32, device=device).view(-1, 4)
        self._row_sums = self._empty(2, *(sector.orbitals,) * 3)
        launch(moves.sum_rows, self._row_sums.shape[:3], device, integrals, self._row_sums)
        self._drawings: dict[Selection, Any] = {}

    def expected_connections(self, selection: Selection, draws: float) -> float:
        most = self._sector.connections
        return 1 + len(self._segments) / 6 + (min(draws + 2, most) if selection.threshold == math.inf else most / 2)

    def connect(self, configurations: Tensor, selection: Selection, draws: float, uniform: Tensor) -> Connections:
        found = self._rows(configurations, selection, draws, uniform, None)
        source, slot = found.elements.nonzero(as_tuple=True)
        target = found.targets[source * found.elements.shape[1] + slot]
        return Connections(found.diagonal, source, target, found.elements[source, slot])

    def local_terms(
        self, state: Freezable, configurations: Tensor, amplitudes: Amplitudes, draws: Draws, uniform: Tensor
    ) -> LocalTerms:
        terms = self._empty(3, len(uniform))
        is_controlled = draws.is_controlled and self._sector.particles > 0

        def work(part: slice) -> None:
            frozen = state.frozen(configurations[part]) if is_controlled else None
            found = self._rows(configurations[part], draws.selection, draws.count, uniform[part], frozen)
            sign, log = (values.view(found.elements.shape) for values in state.amplitudes(found.targets))
            products = (log - amplitudes.log[part, None]).exp_().mul_(sign).mul_(found.elements)
            terms[:, part] = torch.stack([found.diagonal, products.sum(dim=1) * amplitudes.sign[part], found.control])

        each = _BYTES_PER_SLOT * self.expected_connections(draws.selection, draws.count)
        each += _BYTES_PER_SEGMENT * len(self._segments) + (inversion_bytes(state.form) if is_controlled else 0)
        self._memory.in_batches(len(uniform), each, work)
        terms[1:].masked_fill_(amplitudes.sign == 0, 0.0)
        return LocalTerms(*terms)

    def advance(self, state: Wavefunction, chains: Chains, given: Moves) -> tuple[Chains, Tensor]:
        if not isinstance(state, PerceptronState) or self._sector.particles == 0:
            return advance_by_parts(self.propose, state, chains, given)
        form = self._evaluator.form(state.form)
        network, weights = self._evaluator.weights(state.network)
        strings = chains.configurations.clone(memory_format=torch.contiguous_format)
        results = torch.stack([*chains.amplitudes, torch.zeros_like(chains.amplitudes.log)])
        walk = Walk()
        walk.exponent = given.exponent
        walk.edges = wp.vec3d(*itertools.accumulate(given.shares))
        walk.numbers = array(chains.numbers)
        walk.proposed = array(torch.empty_like(strings))
        walk.proposals = wp.from_torch(self._empty(len(strings), 2), moves.Moved)
        for first in range(0, given.length, MOVES_AT_ONCE):
            walk.moves = min(MOVES_AT_ONCE, given.length - first)
            walk.key = given.stream.child(first).key
            arguments = network, weights, self._integrals, self._row_sums, walk, strings, results
            self._evaluator.in_blocks("advance", form, network.hidden, weights.dtype, len(strings), *arguments)
        return Chains(chains.numbers, strings, Amplitudes(results[0], results[1])), results[2]

    def propose(self, configurations: Tensor, kinds: Tensor, uniform: Tensor) -> Proposal:
        moved = Proposal(configurations.clone(memory_format=torch.contiguous_format), self._empty(len(kinds)))
        launch(moves.propose_each, [len(kinds)], self._device, self._integrals, self._row_sums, kinds, uniform, *moved)
        return moved

    def _rows(
        self, configurations: Tensor, selection: Selection, draws: float, uniform: Tensor, frozen: FrozenOrbitals | None
    ) -> _Rows:
        """Scale the chances, count, take the prefix sums, and fill."""
        count = len(configurations)
        size = self._sector.orbitals
        device = self._device
        batch = rows.Batch()
        batch.strings = array(configurations)
        batch.listed = array(self._segments.new_empty(count, 2, size))
        batch.field = array(self._empty(count, size))
        batch.scale = array(self._empty(count))
        batch.segments = array(self._segments)
        common = self._integrals, self._drawing(selection), batch
        diagonal = self._empty(count, 2, size)
        launch(rows.prepare, diagonal.shape, device, *common, diagonal)

        threads = len(self._segments), count
        tallies = wp.from_torch(self._empty(*threads, 4), rows.Tally)
        rescalings = _RESCALINGS if selection.threshold > 0 and draws > 0 else 0
        for number in range(rescalings + 1):
            launch(rows.scan, threads, device, *common, tallies, False, rows.Frozen(), rows.Written())
            if number < rescalings:
                launch(rows.rescale, [count], device, batch, tallies, float(draws))
        counts = configurations.new_empty(count)
        launch(rows.add_up, [count], device, tallies, uniform, counts)

        width = min(int(draws) + 2, self._sector.connections + 1)
        if selection.threshold < math.inf and count:  # how many elements are large is known only on the device
            width = int(counts.max())
        targets = configurations[:, None].expand(-1, width, -1, -1).clone(memory_format=torch.contiguous_format)
        targets = targets.view(count * width, *configurations.shape[1:])
        elements = diagonal.new_zeros(count, width)
        control = self._empty(*threads)
        written = rows.Written()
        written.targets = array(targets)
        written.elements = array(elements)
        written.control = array(control)
        launch(rows.scan, threads, device, *common, tallies, True, self._frozen(frozen, configurations), written)
        return _Rows(diagonal.sum(dim=(1, 2)), targets, elements, control.sum(dim=0))

    def _frozen(self, given: FrozenOrbitals | None, configurations: Tensor) -> Any:
        frozen = rows.Frozen()
        if given is None:
            return frozen
        orbitals, matrices, shares, is_unsound = self._evaluator.inverted(*given, configurations)
        count, terms = shares.shape
        places = 2 * self._sector.orbitals, self._sector.particles
        replacements = shares.new_empty(count, *places, terms, dtype=torch.float32)
        arguments = self._evaluator.form(given.form), orbitals, matrices, replacements, is_unsound
        launch(inverses.replace_rows, [*places, count, terms], self._device, *arguments)
        frozen.terms = terms
        frozen.shares = array(shares)
        frozen.replacements = array(replacements)
        frozen.is_unsound = array(is_unsound)
        return frozen

    def _drawing(self, selection: Selection) -> Any:
        if selection not in self._drawings:
            guide = selection.guide or Guide.flat(self._sector.orbitals)
            drawing = rows.Drawing()
            drawing.threshold = selection.threshold
            drawing.exchange = guide.exchange
            drawing.linear = array(self._on_device(guide.linear - guide.linear.mean()))
            drawing.centred = array(self._on_device(guide.quadratic - guide.quadratic.mean(axis=1, keepdims=True)))
            drawing.quadratic = array(self._on_device(guide.quadratic))
            drawing.hop = array(self._on_device(guide.hop))
            self._drawings = dict(list(self._drawings.items())[-3:]) | {selection: drawing}
        return self._drawings[selection]

    def _on_device(self, values: Any) -> Tensor:
        return torch.as_tensor(values, dtype=torch.float64, device=self._device)

    def _empty(self, *shape: int) -> Tensor:
        return torch.empty(shape, dtype=torch.float64, device=self._device)


def _segments(sector: Sector) -> list[tuple[int, int, int, int]]:
    counts = list(enumerate((sector.n_alpha, sector.n_beta)))
    hops = [(spin, i, a) for spin, count in counts for i in range(count) for a in range(sector.orbitals - count)]
    return [
        *((rows.ONE_HOP, *hop) for hop in hops),
        *((rows.SAME_SPIN, spin, i, j) for spin, count in counts for i in range(count) for j in range(i)),
        *((rows.BOTH_SPINS, *hop) for hop in hops if hop[0] == 0),
    ]
