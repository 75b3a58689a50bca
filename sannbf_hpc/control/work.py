"""Counted work: what the parts of a step cost for one sample, in multiply-adds of the Numba kernels.

The weights are for operations that run below the speed of a matrix product. Being off by a factor of two loses 6% of
the speed.
"""

from dataclasses import dataclass

from sannbf_hpc.ansatz.state import State

_CALL = 15_000  # hashing, gathering and summing one configuration
_TERMS_IN_A_VECTOR = 8


@dataclass(frozen=True)
class Work:
    """Of one `amplitude`, one `scan` of a row of H, one `control` variate, and one element of the `gram` matrix."""

    amplitude: float
    scan: float
    control: float
    gram: float

    @staticmethod
    def of(state: State) -> "Work":
        shape = state.shape
        sector = shape.sector
        particles = sector.particles
        terms = state.form.spin.terms
        network = shape.hidden * (shape.sets * particles**2 + shape.hidden * (shape.layers - 1) + 4 * particles)
        determinants = 3 * shape.sets * (particles**3 + terms * sector.n_beta**3)
        groups = -(-state.form.sets * terms // _TERMS_IN_A_VECTOR)
        factors = shape.output_width + 2 * shape.hidden * shape.layers + 5 * sector.orbitals
        return Work(
            amplitude=state.images * (_CALL + network + determinants),
            scan=5 * (particles * sector.orbitals) ** 2,
            control=30 * groups * (sector.connections + 2 * sector.orbitals * particles**2),
            gram=min(state.images**2 * factors, shape.parameters),
        )

    def besides_draws(self, moves: float, walkers: int, is_controlled: bool) -> float:
        """Return the work of the moves, the row's scan, the derivatives, and a sample's part of the solve."""
        solve = walkers * (self.gram / 2 + walkers / 4)
        return (moves + 20) * self.amplitude + self.scan + solve + is_controlled * self.control
