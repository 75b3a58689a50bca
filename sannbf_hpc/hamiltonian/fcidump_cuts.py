"""Whether an FCIDUMP was cut short between two lines. The format has no end mark but, by custom, the core energy."""

from typing import NamedTuple

import numpy as np


class Lack(NamedTuple):
    """What a whole file would have. It `is_certain` where no sensible Hamiltonian is left."""

    part: str
    is_certain: bool = False


def lack_of_molecule(one_body: np.ndarray, self_repulsion: np.ndarray, has_core: bool) -> Lack | None:
    """Return what every molecule's file has and this one lacks."""
    if not one_body.any():
        return Lack("one-electron integrals")
    if not has_core:
        return Lack("core energy (`0 0 0 0` line)")
    for diagonal, name in ((one_body.diagonal(), "`{0} {0} 0 0`"), (self_repulsion, "`{0} {0} {0} {0}`")):
        if diagonal[0] and not diagonal[-1]:
            return Lack("integral " + name.format(len(diagonal)))
    return None


def lack_of_lattice(one_body: np.ndarray, coulomb: np.ndarray, has_core: bool) -> Lack | None:
    """Return what a lattice lacks whose file does not end with its core energy, as those of many programs do not.

    A cut takes terms from the last sites. So a whole lattice either gives every site as many, as a periodic one does,
    or looks the same from both ends, as an open one does. `coulomb` is (pp|qq).
    """
    terms = np.stack([one_body != 0, coulomb != 0])
    bonds = terms[0] & ~np.eye(len(one_body), dtype=bool)
    if bonds.any() and not bonds.any(axis=1).all():
        return Lack(f"hopping to orbital {1 + int(bonds.any(axis=1).argmin())}", is_certain=not has_core)
    if not coulomb.any():
        return Lack("two-electron integrals")
    is_periodic = not np.ptp(terms.sum(axis=2), axis=1).any()
    is_open = np.array_equal(terms, terms[:, ::-1, ::-1])
    return None if is_periodic or is_open else Lack("closing `0 0 0 0` line, and some sites' further terms")
