"""Counted work: what the parts of a step cost for one sample, in multiply-adds of the Numba kernels.

The weights are for operations that run below the speed of a matrix product. Being off by a factor of two loses 6% of
the speed.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from sannbf_hpc.ansatz.shape import Shape

if TYPE_CHECKING:  # a run is planned without torch
    from sannbf_hpc.ansatz.state import Measurable

_CALL = 15_000  # hashing, gathering and summing one configuration
_TERMS_IN_A_VECTOR = 8
_SCREENING_SHARE = 0.4  # of the work of the draws' amplitudes: the noise of the two rounds then falls alike with work
_LEAST_BREADTH = 2.5  # fewer candidates leave too little to choose from


@dataclass(frozen=True)
class Work:
    """Of one `amplitude`, one `scan` of a row of H, one `control` variate, and one element of the `gram` matrix.

    `breadth` is the number of candidates that pays for each draw that is screened, or 1.
    """

    amplitude: float
    scan: float
    control: float
    gram: float
    breadth: float

    @staticmethod
    def of(state: "Measurable") -> "Work":
        return Work.of_shape(state.shape, state.form.spin.terms, state.form.sets // state.shape.sets)

    @staticmethod
    def of_shape(shape: Shape, terms: int, images: int) -> "Work":
        """For a spin function of so many `terms`, and a projection on so many `images`."""
        sector = shape.sector
        particles = sector.particles
        network = shape.hidden * (shape.sets * particles**2 + shape.hidden * (shape.layers - 1) + 4 * particles)
        determinants = 3 * shape.sets * (particles**3 + terms * sector.n_beta**3)
        groups = -(-images * shape.sets * terms // _TERMS_IN_A_VECTOR)
        factors = shape.output_width + 2 * shape.hidden * shape.layers + 5 * sector.orbitals
        amplitude = images * (_CALL + network + determinants)
        candidate = _CALL / 3 + 8 * groups * sector.orbitals * particles
        breadth = _SCREENING_SHARE * amplitude / candidate
        return Work(
            amplitude=amplitude,
            scan=5 * (particles * sector.orbitals) ** 2,
            control=30 * groups * (sector.connections + 2 * sector.orbitals * particles**2),
            gram=min(images**2 * factors, shape.parameters),
            # Without a Jastrow factor the backflow makes most of a ratio, and the frozen state is a poor judge.
            breadth=breadth if shape.jastrow and breadth >= _LEAST_BREADTH else 1.0,
        )

    def draw(self, is_controlled: bool) -> float:
        """Return the work of one draw, with its candidates."""
        return self.amplitude * (1 + _SCREENING_SHARE * (is_controlled and self.breadth > 1))

    def besides_draws(self, moves: float, walkers: int, is_controlled: bool) -> float:
        """Return the work of the moves, the row's scan, the derivatives, and a sample's part of the solve."""
        solve = walkers * (self.gram / 2 + walkers / 4)
        return (moves + 20) * self.amplitude + self.scan + solve + is_controlled * self.control
