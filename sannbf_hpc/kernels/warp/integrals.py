"""A Hamiltonian as kernels read it."""

import warp as wp


@wp.struct
class DeviceIntegrals:
    """`two_body` is packed by pairs."""

    orbitals: int
    n_alpha: int
    n_beta: int
    one_body: wp.array2d[wp.float64]
    two_body: wp.array2d[wp.float64]
    affinity: wp.array2d[wp.float64]


@wp.func
def pair_of(p: int, q: int) -> int:
    high = wp.max(p, q)
    return high * (high + 1) // 2 + wp.min(p, q)


@wp.func
def repulsion(integrals: DeviceIntegrals, p: int, q: int, r: int, s: int) -> wp.float64:
    return integrals.two_body[pair_of(p, q), pair_of(r, s)]


@wp.func
def double_element(integrals: DeviceIntegrals, i: int, a: int, j: int, b: int, is_same_spin: bool) -> wp.float64:
    """For i → a and j → b, before the fermion sign."""
    if is_same_spin:
        return repulsion(integrals, i, a, j, b) - repulsion(integrals, i, b, j, a)
    return repulsion(integrals, i, a, j, b)


@wp.func
def particles_of(integrals: DeviceIntegrals, spin: int) -> int:
    return wp.where(spin == 0, integrals.n_alpha, integrals.n_beta)
