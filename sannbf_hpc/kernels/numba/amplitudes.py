"""From configurations to amplitudes: duplicates, the network, then the determinants."""

import math
import threading

import numpy as np
from torch import Tensor

from sannbf_hpc.kernels.interface import DeterminantSum, Perceptron
from sannbf_hpc.kernels.numba.determinants import determinant_sums, workspace_vectors
from sannbf_hpc.kernels.numba.jastrow import add_jastrow
from sannbf_hpc.kernels.numba.lanes import VECTOR_BYTES, aligned, kernel, padded, pointer
from sannbf_hpc.kernels.numba.network import Weights, by_row, laid_out, occupied_orbitals
from sannbf_hpc.kernels.numba.strings import grouped

# A block of orbitals should stay in the second-level cache between the product and the determinants,
# but each row's weights must serve enough inputs.
_BLOCK_BYTES = 2**18
_FEWEST_INPUTS = 128


@kernel
def network_determinants(
    weights: Weights,
    inputs: np.ndarray,
    bounds: np.ndarray,
    determinants: np.ndarray,
    labels: np.ndarray,
    sizes: tuple[int, int, int, int],
    coefficients: np.ndarray,
    nodes: np.ndarray | None,
    spinors: np.ndarray | None,
    states: np.ndarray,
    orbitals: np.ndarray,
    starts: np.ndarray,
    workspace: np.ndarray,
    out: np.ndarray,
) -> None:
    """Block by block of `inputs`. Those of label l are determinants[bounds[l] : bounds[l + 1]]."""
    block, rows, stride, size = states.shape[1], weights.rows, weights.output.shape[2], len(weights.table) // 2
    listed = np.empty(block + 2 * size + 16, np.int64)
    for first in range(0, len(inputs), block):
        last = min(first + block, len(inputs))
        occupied_orbitals(weights, inputs[first:last], states, listed, pointer(orbitals))
        determinant_sums(
            pointer(orbitals), (first, rows, rows - size, stride), sizes, determinants, pointer(labels),
            (bounds[first], bounds[last]), coefficients, nodes, spinors, starts, pointer(workspace), out,
        )  # fmt: skip


@kernel
def given_determinants(
    orbitals: np.ndarray,
    beta_row: int,
    determinants: np.ndarray,
    labels: np.ndarray,
    sizes: tuple[int, int, int, int],
    coefficients: np.ndarray,
    nodes: np.ndarray | None,
    spinors: np.ndarray | None,
    starts: np.ndarray,
    workspace: np.ndarray,
    out: np.ndarray,
) -> None:
    determinant_sums(
        pointer(orbitals), (np.int64(0), orbitals.shape[1], beta_row, orbitals.shape[2]), sizes, determinants,
        pointer(labels), (np.int64(0), len(labels)), coefficients, nodes, spinors, starts, pointer(workspace), out,
    )  # fmt: skip


class DeterminantEvaluator:
    """One determinant form in one precision, laid out for the kernels."""

    def __init__(self, form: DeterminantSum, dtype: np.dtype) -> None:
        self.form, self._dtype, self._width, spin = form, dtype, VECTOR_BYTES // dtype.itemsize, form.spin
        self._terms = (
            (form.sets, form.sector.particles, form.sector.n_alpha, spin.split),
            spin.coefficients.astype(dtype),
            None if spin.nodes is None else spin.nodes.astype(dtype),
            np.ascontiguousarray(spin.spinors, dtype) if spin.nodes is None else None,
        )

    def from_orbitals(self, orbitals: Tensor, labels: np.ndarray, configurations: np.ndarray) -> np.ndarray:
        """Sign and log [2, B], where configuration b reads orbitals[labels[b]]."""
        given, out = by_row(orbitals, self.form), self._room(len(labels))
        rows = np.empty(given.size + self._width, self._dtype)[: given.size].reshape(given.shape)
        rows[:] = given
        given_determinants(rows, self.form.beta_row, configurations, labels, *self._terms, *self._scratch(), out)
        return _sign_and_log(out[:, : len(labels)])

    def _room(self, count: int) -> np.ndarray:
        return np.empty((2, count + self._width), self._dtype)

    def _scratch(self) -> tuple[np.ndarray, ...]:
        size = self.form.sector.particles
        return np.empty((size, self._width), np.int64), aligned(workspace_vectors(size) * self._width, self._dtype)


class AmplitudeEvaluator(DeterminantEvaluator):
    """With one network. Threads may share it."""

    def __init__(self, network: Perceptron, form: DeterminantSum) -> None:
        self.network, self._weights, self._own = network, laid_out(network, form), threading.local()
        super().__init__(form, self._weights.table.dtype)
        self._jastrow = None if network.jastrow is None else padded(network.jastrow.numpy(), 2)

    def __call__(self, configurations: np.ndarray, sign: np.ndarray, log: np.ndarray) -> None:
        if not hasattr(self._own, "scratch"):
            self._own.scratch = *self._block(), *self._scratch()
        *groups, position = grouped(configurations, self.form.spin_adapted)
        out = self._room(len(groups[-1]))
        network_determinants(self._weights, *groups, *self._terms, *self._own.scratch, out)
        for values, result in zip(_sign_and_log(out[:, : len(groups[-1])]), (sign, log), strict=True):
            values.take(position, out=result, mode="clip")
        if self._jastrow is not None:
            occupied = np.empty(2 * self.form.sector.orbitals, np.int64)
            add_jastrow(self._jastrow, configurations, occupied, np.empty_like(self._jastrow[0]), log)

    def _block(self) -> tuple[np.ndarray, np.ndarray]:
        outputs = self._weights.rows * self._weights.output.shape[2]
        stride = self._weights.table.shape[1] + self._width
        block = max(_FEWEST_INPUTS, _BLOCK_BYTES // ((outputs + stride) * self._dtype.itemsize))
        states = aligned(2 * block * stride, self._dtype).reshape(2, block, stride)
        return states, aligned(block * outputs + self._width, self._dtype)


def _sign_and_log(mantissas_and_powers: np.ndarray) -> np.ndarray:
    sign, log = result = mantissas_and_powers.astype(np.float64)
    log *= math.log(2)
    with np.errstate(divide="ignore"):
        log += np.log(np.abs(sign))
    np.sign(sign, out=sign)
    return result
