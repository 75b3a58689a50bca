"""The exponent of the Jastrow factor, [n, 1] · J · n over the spatial occupations n."""

import numpy as np

from sannbf_hpc.kernels.numba.lanes import VECTOR_BYTES, kernel, load, pointer, store
from sannbf_hpc.kernels.numba.strings import list_bits


@kernel
def add_jastrow(
    jastrow: np.ndarray, configurations: np.ndarray, occupied: np.ndarray, field: np.ndarray, log: np.ndarray
) -> None:
    """Add the exponent of each configuration to `log`.

    The rows of `jastrow` [K + 1, K] are padded to pairs of vectors. `occupied` [2K] and `field` [one row] are scratch.
    """
    words = configurations.shape[2]
    vectors = jastrow.shape[1] * jastrow.itemsize // VECTOR_BYTES
    linear = (len(jastrow) - 1) * vectors
    strings = pointer(configurations)
    rows = pointer(jastrow)
    for item in range(len(configurations)):
        particles = list_bits(strings, 2 * item * words, words, 0, pointer(occupied), 0, 1)
        particles = list_bits(strings, (2 * item + 1) * words, words, 0, pointer(occupied), particles, 1)
        for part in range(0, vectors, 2):
            first = load(rows, linear + part)
            second = load(rows, linear + part + 1)
            for particle in range(particles):
                first += load(rows, occupied[particle] * vectors + part)
                second += load(rows, occupied[particle] * vectors + part + 1)
            store(pointer(field), part, first)
            store(pointer(field), part + 1, second)
        exponent = 0.0
        for particle in range(particles):
            exponent += field[occupied[particle]]
        log[item] += exponent
