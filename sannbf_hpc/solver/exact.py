"""The stage that goes on from the trained states to the exact ones, in a space that can be written out."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from pyscf import fci
from threadpoolctl import threadpool_limits

from sannbf_hpc.ci.full import FullCI
from sannbf_hpc.estimators.density import spin_correlation_from
from sannbf_hpc.solver.estimation import Subject
from sannbf_hpc.solver.listener import Listener, Pace, Saved, Status
from sannbf_hpc.solver.problem import Problem
from sannbf_hpc.solver.values import Exact

_MOST_RESTARTS = 80  # for each state
_CLOSE_ENOUGH = 1e-6  # hartree: a residual that stays here is of a mixture of states that are all but degenerate
_DIGITS = 10  # threads add in no fixed order


def solve_exactly(subjects: Sequence[Subject], name: str, listener: Listener, deadline: float, threads: int) -> None:
    """Make and save the stage `name`, with the states below these too. Rank 0 does the work, and has the vectors."""
    world = subjects[0].problem.world
    earlier: Saved[Exact] | None = listener.load(name)
    pace = Pace(earlier.seconds if earlier else 0.0)
    restarts = _restarts(subjects, earlier.value if earlier else None)
    latest = Exact((), 0.0)

    def advanced() -> Exact:
        nonlocal latest
        with threadpool_limits(threads):
            latest = next(restarts)
        return replace(latest, vectors=None)

    while True:
        exact = world.on_rank_zero(advanced)
        listener.update(Status(name, exact.rounds, None, None, True, {"energy": exact.energies[-1]}))
        if exact.is_converged or exact.rounds >= _MOST_RESTARTS * len(exact.energies):
            exact = replace(exact, is_converged=exact.is_converged or exact.residual < _CLOSE_ENOUGH)
            break
        if listener.is_late(world, deadline):
            break
        listener.poll().obey(lambda: listener.save(name, Saved(latest, False, pace.seconds, world.size)))
    if exact.is_converged and subjects[0].problem.choices.estimate.groups:
        correlations = world.on_rank_zero(lambda: _spin_correlations(subjects[0].problem, latest))
        exact = replace(exact, spin_correlations=correlations)
    listener.save(name, Saved(exact, True, pace.seconds, world.size))


def _spin_correlations(problem: Problem, exact: Exact) -> np.ndarray:
    """A network mixes states that lie closer than its own error, which spoils these far more than its energy."""
    assert exact.vectors is not None
    sector = problem.hamiltonian.sector
    rotation = problem.prepared.space.rotation
    each = []
    for vector in exact.vectors:
        one_body, two_body = fci.direct_spin1.make_rdm12(vector, sector.orbitals, (sector.n_alpha, sector.n_beta))
        if rotation is not None:
            one_body = rotation @ one_body @ rotation.T
            two_body = np.einsum("pqrs,ip,jq,kr,ls->ijkl", two_body, *[rotation] * 4, optimize=True)
        each.append(spin_correlation_from(two_body, one_body))
    return np.round(each, _DIGITS)


def _restarts(subjects: Sequence[Subject], earlier: Exact | None) -> Iterator[Exact]:
    problem = subjects[0].problem
    ci = FullCI(problem.hamiltonian)
    below = 0 if problem.root else len(problem.below)
    count = min(len(subjects) + below, problem.hamiltonian.sector.spin_states)
    guesses = np.zeros((count, len(ci.configurations)))
    for guess, subject in zip(guesses, subjects, strict=False):
        sign, log = subject.state.amplitudes(ci.configurations.to(problem.machine.device))
        guess[:] = (sign * (2 * log).softmax(dim=0).sqrt()).nan_to_num().cpu().numpy()
    preconditioner = ci.preconditioner(guesses[0])
    vectors, tolerance = ci.with_random_parts(guesses, preconditioner)
    if earlier is not None and earlier.vectors is not None:
        vectors = earlier.vectors
    for rounds, own in enumerate(ci.iterates(vectors, preconditioner, tolerance), earlier.rounds + 1 if earlier else 1):
        yield Exact(tuple(own.energies.round(_DIGITS).tolist()), own.residual, own.is_last, rounds, own.vectors)
