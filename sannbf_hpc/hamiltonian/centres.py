"""The magnetic centres of a Hamiltonian, from its lowest mean field."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sannbf_hpc.hamiltonian.integrals import Hamiltonian, sector_of
from sannbf_hpc.hamiltonian.local_moments import SAME_CENTRE, local_moments
from sannbf_hpc.hamiltonian.mean_field_search import MeanFieldSearch

_HALF_BOND = (0.5, 0.8)  # a natural occupation this far from 1 is neither a local moment nor a pair
_CAPTURED = 0.7  # the part of a centre's open shells that its orbitals must hold


class Centre(NamedTuple):
    """`spin` is twice its own. It has no `orbitals` if the Hamiltonian's are not local."""

    spin: int
    orbitals: tuple[int, ...]


def magnetic_centres(hamiltonian: Hamiltonian) -> tuple[Centre, ...]:
    """Return two or more, in the order of their orbitals, or none where the open shells are not such spins."""
    sector = sector_of(hamiltonian.sector.orbitals, hamiltonian.sector.particles, None)
    search = MeanFieldSearch(replace(hamiltonian, sector=sector))
    field = min(search.lowest(), *search.high_spin, key=lambda own: own.energy)
    distances = np.abs(np.linalg.eigvalsh(field.densities.sum(axis=0)) - 1)
    moments = local_moments(search.fock_of, field)
    if moments is None or ((distances > _HALF_BOND[0]) & (distances < _HALF_BOND[1])).any():
        return ()
    weights = np.diagonal(moments.spin_densities, axis1=1, axis2=2)
    spins = weights.sum(axis=1).round().astype(int)
    shares = weights / spins[:, None]
    repulsions = shares @ hamiltonian.coulomb
    scales = np.outer((repulsions * shares).sum(axis=1), hamiltonian.coulomb.diagonal())
    is_within = repulsions > SAME_CENTRE * np.sqrt(np.abs(scales))
    is_local = is_within.sum(axis=0).max() == 1 and (shares * is_within).sum(axis=1).min() > _CAPTURED
    centres = (
        Centre(int(spin), tuple(np.flatnonzero(own & is_local).tolist()))
        for spin, own in zip(spins, is_within, strict=True)
    )
    return tuple(sorted(centres, key=lambda centre: centre.orbitals))
