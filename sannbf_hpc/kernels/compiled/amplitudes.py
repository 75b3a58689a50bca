"""From configurations to amplitudes: duplicates, the network, then the determinants."""

import math

import numpy as np

from sannbf_hpc.kernels.compiled import lanes
from sannbf_hpc.kernels.compiled.determinants import determinant_sums, workspace_vectors
from sannbf_hpc.kernels.compiled.lanes import VECTOR_BYTES, aligned, kernel, load, pointer, store
from sannbf_hpc.kernels.compiled.strings import distinct_rows, list_bits, sort_by_label
from sannbf_hpc.kernels.interface import DeterminantSum, Perceptron

# A block of orbitals should stay in the second-level cache between the product and the determinants,
# but the product needs enough rows to run at full speed.
_BLOCK_BYTES = 2**18
_FEWEST_ROWS = 256


@kernel
def first_layer(inputs: np.ndarray, table: np.ndarray, bits: np.ndarray, hidden: np.ndarray) -> None:
    """hidden[b] = SiLU(the last row of `table` plus its rows at the set bits of inputs[b])."""
    words, orbitals = inputs.shape[2], len(table) // 2
    vectors = table.shape[1] * table.itemsize // VECTOR_BYTES
    stride = hidden.shape[1] * hidden.itemsize // VECTOR_BYTES
    strings, rows, listed, out = pointer(inputs), pointer(table), pointer(bits), pointer(hidden)
    for item in range(len(inputs)):
        count = list_bits(strings, 2 * item * words, words, 0, listed, 0, 1)
        count = list_bits(strings, (2 * item + 1) * words, words, orbitals, listed, count, 1)
        for part in range(vectors):
            total = load(rows, 2 * orbitals * vectors + part)
            for bit in range(count):
                total += load(rows, listed[bit] * vectors + part)
            store(out, item * stride + part, total)
    for item in range(len(inputs)):
        for part in range(item * stride, item * stride + vectors):
            total = load(out, part)
            store(out, part, total / (1.0 + lanes.exp(0.0 - total)))


class AmplitudeEvaluator:
    """One network and one determinant form, laid out for the kernels. Threads may share it."""

    def __init__(self, network: Perceptron, form: DeterminantSum) -> None:
        self.network, self.form = network, form
        self._layers = [layer.numpy() for layer in network.layers]
        self._dtype = dtype = self._layers[0].dtype
        self._width = VECTOR_BYTES // dtype.itemsize
        rows, self._hidden = network.table.shape
        padded = -(-self._hidden // self._width) * self._width
        self._table = aligned((rows + 1) * padded, dtype).reshape(rows + 1, padded)
        self._table[:, self._hidden :] = 0
        self._table[:-1, : self._hidden], self._table[-1, : self._hidden] = network.table, network.offset
        spin = form.spin
        self._terms = (
            spin.coefficients.astype(dtype),
            None if spin.nodes is None else spin.nodes.astype(dtype),
            np.ascontiguousarray(spin.spinors, dtype) if spin.nodes is None else None,
        )

    def __call__(self, configurations: np.ndarray, sign: np.ndarray, log: np.ndarray) -> None:
        form, width, dtype = self.form, self._width, self._dtype
        if form.sector.particles == 0:  # a full or an empty shell: each set gives the determinant of nothing
            sign[:], log[:] = 1, math.log(form.sets * form.spin.coefficients.sum())
            return
        determinants, inverse = distinct_rows(configurations)
        keys = determinants
        if form.spin_adapted:
            keys = np.empty_like(determinants)
            np.bitwise_or(determinants[:, 0], determinants[:, 1], out=keys[:, 0])
            np.bitwise_and(determinants[:, 0], determinants[:, 1], out=keys[:, 1])
        inputs, labels = distinct_rows(keys)
        bounds, order = np.zeros(len(inputs) + 1, np.int64), np.empty_like(labels)
        sort_by_label(labels, bounds, order)
        determinants, labels = determinants.take(order, axis=0), labels[order]

        outputs, particles = math.prod(form.shape), form.sector.particles
        block = max(1, min(len(inputs), max(_FEWEST_ROWS, _BLOCK_BYTES // (outputs * dtype.itemsize))))
        orbitals = aligned(block * outputs + width, dtype)
        hidden = aligned(block * (self._table.shape[1] + width), dtype).reshape(block, -1)
        starts = np.empty((particles, width), np.int64)
        workspace = aligned(workspace_vectors(particles) * width, dtype)
        mantissas, powers = np.empty((2, len(order) + width), dtype)
        for first in range(0, len(inputs), block):
            count = min(block, len(inputs) - first)
            self._orbitals(inputs[first : first + count], hidden[:count], orbitals[: count * outputs])
            low, high = bounds[first], bounds[first + count]
            determinant_sums(
                orbitals, form.shape, form.beta_row, form.sector.n_alpha, determinants[low:high],
                labels[low:high] - first, *self._terms, starts, workspace, mantissas[low:], powers[low:],
            )  # fmt: skip

        position = np.empty_like(order)
        position[order] = np.arange(len(order))
        position = position[inverse]
        values = mantissas[: len(order)].astype(np.float64)
        with np.errstate(divide="ignore"):
            logs = np.log(np.abs(values)) + powers[: len(order)].astype(np.float64) * math.log(2)
        np.sign(values).take(position, out=sign, mode="clip")
        logs.take(position, out=log, mode="clip")

    def _orbitals(self, inputs: np.ndarray, hidden: np.ndarray, out: np.ndarray) -> None:
        first_layer(inputs, self._table, np.empty(len(self._table), np.int64), hidden)
        state = hidden[:, : self._hidden + 1]
        state[:, -1] = 1
        with np.errstate(all="ignore"):  # a diverged network is caught by the optimizer
            for layer in self._layers[:-1]:
                total = state @ layer
                state[:, :-1] = total / (1 + np.exp(-total))
            np.matmul(state, self._layers[-1], out=out.reshape(len(inputs), -1))
