"""Local energies and Metropolis moves in a few launches each, and with no wait for the host."""

import itertools
import math
from typing import Any, NamedTuple

import torch
import warp as wp
from torch import Tensor

from sannbf_hpc.hamiltonian.integrals import Hamiltonian
from sannbf_hpc.kernels.batches import Workspace
from sannbf_hpc.kernels.composed import MOVES_AT_ONCE
from sannbf_hpc.kernels.interface import (
    Amplitudes,
    Chains,
    Connections,
    Draws,
    Freezable,
    LocalTerms,
    Moves,
    Selection,
    Wavefunction,
)
from sannbf_hpc.kernels.screening import Candidates, screened_sums
from sannbf_hpc.kernels.warp import draws as drawing_kernels
from sannbf_hpc.kernels.warp import moves, rows
from sannbf_hpc.kernels.warp.evaluator import Evaluator
from sannbf_hpc.kernels.warp.frozen import Frozen, frozen_bytes, frozen_state
from sannbf_hpc.kernels.warp.integrals import device_integrals
from sannbf_hpc.kernels.warp.replays import replays_on
from sannbf_hpc.kernels.warp.runtime import array, launch

_RESCALINGS = 3
_BYTES_PER_RUN = 56
_BYTES_PER_SLOT = 128


class _Rows(NamedTuple):
    """Rows of one width, which are padded with the sample itself."""

    diagonal: Tensor
    drawn: Candidates
    control: Tensor


class WarpExcitations:
    def __init__(self, hamiltonian: Hamiltonian, evaluator: Evaluator, device: torch.device, memory: Workspace) -> None:
        self._sector = sector = hamiltonian.sector
        self._evaluator = evaluator
        self._device = device
        self._memory = memory
        self._integrals = device_integrals(hamiltonian, device)
        self._runs, self._order = (torch.as_tensor(part, device=device) for part in rows.runs_of(sector))
        self._row_sums = self._empty(2, *(sector.orbitals,) * 3)
        launch(moves.sum_rows, self._row_sums.shape[:3], device, self._integrals, self._row_sums)
        self._drawings: dict[Selection, Any] = {}

    def expected_connections(self, selection: Selection, draws: float) -> float:
        """The sums over the runs count as so many elements."""
        most = self._sector.connections
        slots = min(draws + 2, most) if selection.threshold == math.inf else most / 2
        return 1 + len(self._runs) * _BYTES_PER_RUN / _BYTES_PER_SLOT + slots

    def connect(self, configurations: Tensor, selection: Selection, draws: float, uniform: Tensor) -> Connections:
        diagonal, drawn, _ = self._rows(configurations, selection, draws, uniform, Frozen())
        source, slot = drawn.elements.nonzero(as_tuple=True)
        target = drawn.targets[drawn.first[source] + slot]
        return Connections(diagonal, source, target, drawn.elements[source, slot], drawn.sizes[source, slot])

    def local_terms(
        self, state: Freezable, configurations: Tensor, amplitudes: Amplitudes, draws: Draws, uniform: Tensor
    ) -> LocalTerms:
        terms = self._empty(3, len(uniform))
        is_controlled = draws.is_controlled and self._sector.particles > 0

        def work(part: slice) -> None:
            samples = configurations[part]
            frozen = frozen_state(self._evaluator, state.frozen(samples), samples) if is_controlled else Frozen()
            diagonal, drawn, control = self._rows(samples, draws.selection, draws.candidates, uniform[part], frozen)
            if draws.is_screened:
                sums = screened_sums(state, amplitudes.take(part), drawn, draws.count, uniform[part])
            else:
                sign, log = (values.view(drawn.elements.shape) for values in state.amplitudes(drawn.targets))
                products = (log - amplitudes.log[part, None]).exp_().mul_(sign).mul_(drawn.elements)
                sums = products.sum(dim=1) * amplitudes.sign[part]
            terms[:, part] = torch.stack([diagonal, sums, control])

        each = _BYTES_PER_SLOT * self.expected_connections(draws.selection, draws.candidates)
        each += frozen_bytes(state.form) if is_controlled else 0
        self._memory.in_batches(len(uniform), 2 * each, work)  # half is left to the amplitudes
        terms[1:].masked_fill_(amplitudes.sign == 0, 0.0)
        return LocalTerms(*terms)

    def advance(self, state: Wavefunction, chains: Chains, given: Moves) -> tuple[Chains, Tensor]:
        """The same random numbers as in `ComposedExcitations`."""
        strings = chains.configurations.clone(memory_format=torch.contiguous_format)
        proposed = torch.empty_like(strings)
        results = torch.stack([*chains.amplitudes, torch.zeros_like(chains.amplitudes.log)])
        walk = moves.Walk()
        walk.exponent = given.exponent
        walk.edges = wp.vec3d(*itertools.accumulate(given.shares))
        walk.numbers = array(chains.numbers)
        walk.strings = array(strings)
        walk.results = array(results)
        walk.proposed = array(proposed)
        walk.proposals = array(self._empty(len(strings), 2))
        walk.length = given.length
        keys = [given.stream.child(first).key for first in range(0, given.length, MOVES_AT_ONCE)]
        walk.keys = array(strings.new_tensor(keys))
        walk.tried = array(strings.new_zeros(len(strings), dtype=torch.int32))

        def move() -> None:
            launch(moves.begin_move, [len(strings)], self._device, self._integrals, self._row_sums, walk)
            launch(moves.end_move, [len(strings)], self._device, walk, *state.amplitudes(proposed))

        replays_on(self._device).repeat(move, given.length if len(strings) else 0, state.is_replayable)
        return Chains(chains.numbers, strings, Amplitudes(results[0], results[1])), results[2]

    def _rows(self, configurations: Tensor, selection: Selection, draws: float, uniform: Tensor, frozen: Any) -> _Rows:
        count, size, device = len(configurations), self._sector.orbitals, self._device
        batch = rows.Batch()
        batch.strings = array(configurations)
        batch.listed = array(self._runs.new_empty(count, 2 * size))
        batch.gains = array(self._empty(count, size))
        batch.fock = array(self._empty(count * self._sector.particles, size))
        batch.runs = array(self._runs)
        common = self._integrals, self._drawing(selection), batch
        diagonal = self._empty(count, self._sector.particles)
        launch(rows.list_orbitals, [count, size], device, *common)
        launch(rows.fill_fock, [*diagonal.shape, size], device, self._integrals, batch, diagonal)
        scanned = self._empty(4, count, len(self._runs))
        launch(drawing_kernels.scan, scanned.shape[1:], device, *common, frozen, self._order, scanned)
        scales, running = self._chances(common, scanned, draws if selection.threshold > 0 else 0, uniform)

        width = min(int(draws) + 2, self._sector.connections + 1)
        if selection.threshold < math.inf and count:  # how many elements are large is known only on the device
            width = int(running[:, -1].nan_to_num(0.0).max())
        targets = configurations.new_empty(count * width, *configurations.shape[1:])
        drawn = self._empty(4, count, width)
        launch(drawing_kernels.draw, [count, width], device, *common, frozen, scales, running, targets, drawn)
        control = scanned[drawing_kernels.CONTROL].sum(dim=1) - drawn[2].sum(dim=1)
        first = torch.arange(count, device=device) * width
        return _Rows(diagonal.sum(dim=1), Candidates(targets, first, *drawn), control)

    def _chances(
        self, common: tuple[Any, ...], scanned: Tensor, draws: float, uniform: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Each sample's scale, and the running sums of its chances."""
        _, count, runs = scanned.shape
        scales, tallies, chances = scanned.new_zeros(count), self._empty(2, count, runs), self._empty(count, runs + 1)
        totals = torch.stack([scales, scanned[drawing_kernels.SIZES].sum(dim=1)])
        for number in range(_RESCALINGS if draws > 0 else 1):
            totals = tallies.sum(dim=2) if number else totals
            launch(drawing_kernels.rescale, [count], self._device, totals, float(draws), scales)
            launch(drawing_kernels.tally, [count, runs], self._device, *common, scanned, scales, tallies)
        launch(drawing_kernels.list_chances, chances.shape, self._device, scanned, tallies, scales, uniform, chances)
        return scales, chances.cumsum_(dim=1)

    def _drawing(self, selection: Selection) -> Any:
        if selection not in self._drawings:
            drawing = rows.drawing_of(selection, self._sector.orbitals, self._device)
            self._drawings = dict(list(self._drawings.items())[-3:]) | {selection: drawing}
        return self._drawings[selection]

    def _empty(self, *shape: int) -> Tensor:
        return torch.empty(shape, dtype=torch.float64, device=self._device)
