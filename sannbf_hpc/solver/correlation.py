"""The stage that adds to each state the correlation outside the active space."""

import math
from collections.abc import Callable
from functools import cache

from sannbf_hpc.estimators.summary import rounding_of, summarize
from sannbf_hpc.perturbation.classes import OuterIntegrals
from sannbf_hpc.perturbation.integrals import integrals_around
from sannbf_hpc.solver.estimation import Subject, estimate
from sannbf_hpc.solver.listener import Listener, Pace, Saved, Within
from sannbf_hpc.solver.nevpt2 import nevpt2_correction
from sannbf_hpc.solver.stage import StageRunner
from sannbf_hpc.solver.values import Correction

_ERROR_OF_A_SAMPLE = 0.04  # hartree: the error bar to reach is this over the root of `estimate.samples`
_MOST_SAMPLES = 128  # of a class of perturbers, for each of `estimate.samples`


def correlate(driver: StageRunner, name: str) -> None:
    """Make the stage `name`, and save it after each state."""
    listener = driver.listener
    earlier: Saved[tuple[Correction, ...]] | None = listener.load(name)
    pace = Pace(earlier.seconds if earlier else 0.0)
    corrections = earlier.value if earlier else ()
    subjects = driver.subjects()
    for subject in subjects[len(corrections) :]:
        with subject.problem.machine.working():
            corrections = (*corrections, _correction(driver, subject))
        listener.save(name, Saved(corrections, len(corrections) == len(subjects), pace.seconds, driver.world.size))


def _correction(driver: StageRunner, subject: Subject) -> Correction:
    problem = subject.problem
    space = problem.prepared.space
    asked = problem.choices.estimate
    watch: Listener = Within(driver.listener)
    measured = subject.measuring("rdm1", samples=asked.samples)
    estimate(measured, "density", watch)
    piece = watch.require("density").value
    rounding = rounding_of(problem.choices.ansatz.precision)
    energy = summarize(piece.sums, piece.origin, rounding, problem.hamiltonian.sector.particles).energy
    density = measured.observables.values(piece.sums)["rdm1"]
    if space.rotation is not None:
        density = space.rotation.T @ density @ space.rotation

    def tell(text: str) -> None:
        driver.listener.note(text)
        watch.poll().obey(lambda: None)

    integrals = _from_rank_zero(driver, lambda: integrals_around(driver.inputs.molecule().orbitals_of(space), density))
    error = asked.error or _ERROR_OF_A_SAMPLE / math.sqrt(asked.samples)
    return nevpt2_correction(subject, energy, integrals, error, _MOST_SAMPLES * asked.samples, tell)


def _from_rank_zero(driver: StageRunner, made: Callable[[], OuterIntegrals]) -> OuterIntegrals:
    """Only rank 0 has the molecule, and sends each block when it is asked for."""
    own = cache(made)
    ask = driver.world.on_rank_zero
    return OuterIntegrals(
        *ask(lambda: (own().core_levels, own().virtual_levels, own().active)),
        one_body=lambda letters: ask(lambda: own().one_body(letters)),
        two_body=lambda letters: ask(lambda: own().two_body(letters)),
    )
