"""The memory and time of the methods before the first step. A run is planned by these, so they need no torch."""

from sannbf_hpc.ci.determinants import MOST_ORBITALS
from sannbf_hpc.hamiltonian.integrals import Sector

#: Beyond so many orbitals, coupled cluster takes several GB, and the tuning of the orbitals too long.
MOST_CLUSTER_ORBITALS = 96
#: Of the selected CI: about ten seconds.
MOST_ELEMENTS = 3e7
LEAST_ELEMENTS = 1e6  # so much work, a fraction of a second, is always done
BYTES_PER_ELEMENT = 110
MOST_DETERMINANTS = 60_000  # of the larger CI: about ten seconds; the work grows as the square
BYTES_PER_DETERMINANT = 14_500
_SHARE_OF_SPACE = 1e-3  # a smaller space is solved too quickly to spare that


def cluster_bytes(orbitals: int) -> int:
    """Return the peak of coupled cluster and of the fit to it, or 0 where there is none."""
    return 40 * orbitals**4 * (orbitals <= MOST_CLUSTER_ORBITALS)


def least_cluster_seconds(orbitals: int) -> float:
    """Return what its integrals and its first iterations take on one core."""
    return 4e-10 * orbitals**6


def tuning_bytes(orbitals: int) -> int:
    """Return the peak of the tuning of the orbitals."""
    return 20 * orbitals**4 * (orbitals <= MOST_CLUSTER_ORBITALS)


def least_elements(sector: Sector) -> float:
    """Return how far the selected CI always grows. A large space will take minutes, so it can spare seconds."""
    return min(max(20 * sector.dimension, LEAST_ELEMENTS), MOST_ELEMENTS / 6)


def most_determinants(sector: Sector) -> float:
    return min(MOST_DETERMINANTS, _SHARE_OF_SPACE * sector.dimension)


def selected_ci_bytes(sector: Sector) -> float:
    """Return the peak of both CIs, as far as the order of the states is not in doubt."""
    if sector.orbitals > MOST_ORBITALS:
        return 0.0
    elements = min(1.5 * least_elements(sector), sector.dimension * sector.connections)
    return max(BYTES_PER_ELEMENT * elements, BYTES_PER_DETERMINANT * most_determinants(sector))
