"""A Hamiltonian from arrays that a program hands over."""

import numpy as np
from numpy.typing import ArrayLike

from sannbf_hpc.errors import InputError
from sannbf_hpc.hamiltonian.integrals import MOST_ORBITALS, Hamiltonian, pair_index, sector_of


def hamiltonian_from_arrays(
    one_body: ArrayLike, two_body: ArrayLike, electrons: int, spin: int | None, core_energy: float
) -> Hamiltonian:
    one = np.asarray(one_body)
    if one.ndim == 3 and len(one) == 2:
        raise InputError(
            "These are unrestricted integrals, as UCASCI and UCASSCF make. A spin eigenfunction needs one set of "
            "orbitals for both spins: use CASCI or CASSCF on RHF, ROHF or natural orbitals."
        )
    two = np.asarray(two_body)
    if one.ndim != 2 or one.shape[0] != one.shape[1] or not 0 < len(one) <= MOST_ORBITALS:
        raise InputError(f"The one-body integrals must be one K × K matrix, with K ≤ {MOST_ORBITALS}, not {one.shape}.")
    if any(
        array.dtype.kind not in "fiu" or not np.isfinite(array).all() for array in (one, two, np.asarray(core_energy))
    ):
        raise InputError("The integrals and the core energy must be real and finite.")
    size, pairs = len(one), len(one) * (len(one) + 1) // 2
    mirrored = [(one, one.T)]
    if two.size == size**4:
        two, (p, q) = two.reshape((size,) * 4), np.tril_indices(size)
        mirrored += [(two, two.swapaxes(0, 1)), (two, two.swapaxes(2, 3))]
        two = two[p, q][:, p, q]
    elif two.size == pairs**2:
        two = two.reshape(pairs, pairs)
    elif two.size == pairs * (pairs + 1) // 2:
        two = two.ravel()[pair_index(pairs)]
    else:
        raise InputError(f"Two-body integrals of shape {two.shape} do not belong to {size} orbitals.")
    if not all(np.allclose(*pair, rtol=0, atol=1e-6) for pair in (*mirrored, (two, two.T))):
        raise InputError(
            "The integrals lack the 8-fold symmetry. They must be in chemists' order (pq|rs), over real orbitals."
        )
    try:
        sector = sector_of(size, int(electrons), spin)
    except ValueError as error:
        raise InputError(f"{error}.") from None
    return Hamiltonian(sector, float(core_energy), (one + one.T) / np.float64(2), (two + two.T) / np.float64(2))
