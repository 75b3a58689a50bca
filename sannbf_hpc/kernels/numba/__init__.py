"""The CPU back end: Numba kernels that release the GIL, spread over a rank's threads."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from sannbf_hpc.hamiltonian.integrals import Hamiltonian
from sannbf_hpc.kernels.batches import Workspace
from sannbf_hpc.kernels.composed import ComposedExcitations
from sannbf_hpc.kernels.interface import (
    Amplitudes,
    Connections,
    DeterminantSum,
    Distinct,
    FrozenOrbitals,
    FrozenRows,
    Perceptron,
    Proposal,
    Selection,
    affinity,
)
from sannbf_hpc.kernels.numba import frozen as frozen_kernel
from sannbf_hpc.kernels.numba.amplitudes import AmplitudeEvaluator, DeterminantEvaluator
from sannbf_hpc.kernels.numba.elements import connect_rows, scratch_for
from sannbf_hpc.kernels.numba.gradient import orbital_gradients
from sannbf_hpc.kernels.numba.moves import propose_moves
from sannbf_hpc.kernels.numba.strings import distinct_rows
from sannbf_hpc.kernels.numba.tables import DrawingTables, drawing_tables, integral_arrays, running_row_sums
from sannbf_hpc.kernels.torch.images import PlainProjections
from sannbf_hpc.parallel import even_share

T = TypeVar("T")


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.contiguous().numpy()


class _Threads:
    def __init__(self, count: int) -> None:
        self._count = count
        self._pool = ThreadPoolExecutor(max(1, count - 1))
        # Start every helper now: one started later would inherit the core that its starter is bound to.
        started = threading.Barrier(count)
        for _ in range(count - 1):
            self._pool.submit(started.wait)
        started.wait()

    def split(self, work: Callable[[slice], T], items: int, smallest: int) -> list[T]:
        """Do `work` on even parts of the items, each of at least `smallest`."""
        parts = max(1, min(self._count, items // max(smallest, 1)))
        others = [self._pool.submit(work, even_share(items, part, parts)) for part in range(1, parts)]
        return [work(even_share(items, 0, parts)), *(other.result() for other in others)]


class NumbaKernels(PlainProjections):
    device = torch.device("cpu")

    def __init__(self, threads: int, workspace: int) -> None:
        self.workspace = workspace
        self._threads = _Threads(threads)
        self._evaluator: AmplitudeEvaluator | None = None

    def distinct(self, configurations: Tensor) -> Distinct:
        return Distinct(*map(torch.from_numpy, distinct_rows(_array(configurations))))

    def amplitudes(self, network: Perceptron, form: DeterminantSum, configurations: Tensor) -> Amplitudes:
        if form.sector.particles == 0:
            return form.of_nothing(configurations)
        evaluate = self._evaluator
        if evaluate is None or evaluate.network is not network or evaluate.form is not form:
            evaluate = self._evaluator = AmplitudeEvaluator(network, form)
        given = _array(configurations)
        result = torch.empty(2, len(given), dtype=torch.float64, device=self.device)
        sign, log = result.numpy()
        smallest = 200_000 // max(form.sector.particles, 4) ** 2
        self._threads.split(lambda part: evaluate(given[part], sign[part], log[part]), len(given), smallest)
        return Amplitudes(result[0], result[1])

    def determinants(
        self, orbitals: Tensor, labels: Tensor, form: DeterminantSum, configurations: Tensor
    ) -> Amplitudes:
        if form.sector.particles == 0:
            return form.of_nothing(configurations)
        evaluator = DeterminantEvaluator(form, orbitals.numpy().dtype)
        return Amplitudes(*torch.from_numpy(evaluator.from_orbitals(orbitals, _array(labels), _array(configurations))))

    def orbital_gradient(self, orbitals: Tensor, form: DeterminantSum, configurations: Tensor) -> Tensor:
        gradients = orbitals.new_zeros(orbitals.shape)
        spin, given, strings, out = form.spin, _array(orbitals), _array(configurations), gradients.numpy()
        terms = spin.coefficients, spin.nodes, np.ascontiguousarray(spin.spinors) if spin.nodes is None else None

        def work(part: slice) -> None:
            orbital_gradients(
                given[part], form.beta_row, form.sector.n_alpha, spin.split, strings[part], *terms, out[part]
            )

        self._threads.split(work, len(given), 64)
        return gradients.nan_to_num_(0.0, 0.0, 0.0)

    def excitations(self, hamiltonian: Hamiltonian) -> "NumbaExcitations":
        return NumbaExcitations(hamiltonian, self._threads, self.workspace)


class NumbaExcitations(ComposedExcitations):
    def __init__(self, hamiltonian: Hamiltonian, threads: _Threads, workspace: int) -> None:
        self.memory = Workspace(workspace)
        self._hamiltonian = hamiltonian
        self._sector = hamiltonian.sector
        self._threads = threads
        self._integrals = integral_arrays(hamiltonian)
        self._affinity = affinity(hamiltonian)
        self._row_sums = running_row_sums(self._integrals)
        self._tables: dict[Selection, DrawingTables] = {}

    def _tables_for(self, selection: Selection) -> DrawingTables:
        if selection not in self._tables:
            # Each is as large as the integrals, and a new guide replaces the one before.
            self._tables = dict(list(self._tables.items())[-1:])
            self._tables[selection] = drawing_tables(self._integrals, selection)
        return self._tables[selection]

    def expected_connections(self, selection: Selection, draws: float) -> float:
        large = self._tables_for(selection).large_share * self._sector.connections
        singles = self._sector.particles * self._sector.orbitals if selection.threshold < np.inf else 0
        return max(1.0, min(self._sector.connections, large + singles + 1.3 * draws))

    def connect(self, configurations: Tensor, selection: Selection, draws: float, uniform: Tensor) -> Connections:
        given, offsets = _array(configurations), _array(uniform)
        tables, diagonal = self._tables_for(selection), np.empty(len(given))
        longest = self._sector.connections

        def work(part: slice) -> list[tuple[np.ndarray, ...]]:
            blocks, item = list[tuple[np.ndarray, ...]](), part.start
            scratch = scratch_for(self._integrals, tables)
            while item < part.stop or not blocks:
                room = int((part.stop - item) * self.expected_connections(selection, draws)) + longest
                block = np.empty(room, np.int64), np.empty((room, *given.shape[1:]), np.int64), *np.empty((2, room))
                item, count = connect_rows(
                    self._integrals, tables, scratch, given[: part.stop],
                    float(draws), offsets, item, longest, diagonal, *block,
                )  # fmt: skip
                blocks.append(tuple(array[:count] for array in block))
            return blocks

        blocks = [block for part in self._threads.split(work, len(given), 16) for block in part]
        joined = blocks[0] if len(blocks) == 1 else map(np.concatenate, zip(*blocks, strict=True))
        return Connections(*map(torch.from_numpy, (diagonal, *joined)))

    @cached_property
    def _pair_blocks(self) -> np.ndarray:
        return frozen_kernel.pair_blocks(self._hamiltonian)

    def frozen_bytes(self) -> int:
        return 32 * self._sector.orbitals * self._sector.particles

    def frozen_rows(self, frozen: FrozenOrbitals, configurations: Tensor, row: Connections) -> FrozenRows:
        given = _array(configurations)
        orbitals = _array(frozen.orbitals.float())
        terms = frozen_kernel.laid_out_terms(frozen.form)
        tables = self._integrals, self._pair_blocks, _array(frozen.curvature), terms
        bounds = np.searchsorted(_array(row.source), np.arange(len(given) + 1))
        sums = np.zeros(len(given))
        drawn = np.zeros((2, len(row.source)))

        def work(part: slice) -> None:
            scratch = frozen_kernel.scratch_for(frozen.form, terms)
            samples = orbitals[part], self._sector.n_alpha, given[part], bounds[part.start :]
            frozen_kernel.frozen_rows(*tables, scratch, *samples, _array(row.target), sums[part], drawn)

        self._threads.split(work, len(given), 16)
        return FrozenRows(torch.from_numpy(sums), *torch.from_numpy(drawn))

    def propose(self, configurations: Tensor, kinds: Tensor, uniform: Tensor) -> Proposal:
        moved, log_ratio = _array(configurations).copy(), np.zeros(len(configurations))
        tables = self._affinity, self._integrals, self._row_sums
        scratch = np.empty((3, 128 * self._sector.words), np.int64)
        propose_moves(*tables, moved, _array(kinds), _array(uniform), scratch, log_ratio)
        return Proposal(torch.from_numpy(moved), torch.from_numpy(log_ratio))
