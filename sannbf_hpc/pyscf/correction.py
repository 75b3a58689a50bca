"""NEVPT2 for a finished CASCI or CASSCF of PySCF."""

from numbers import Integral
from typing import Any

import numpy as np
from pyscf.lib import logger

from sannbf_hpc.errors import InputError
from sannbf_hpc.parallel import borrowed_threads
from sannbf_hpc.perturbation.classes import OuterIntegrals
from sannbf_hpc.perturbation.integrals import outer_integrals
from sannbf_hpc.pyscf.solver import Solver
from sannbf_hpc.solver.nevpt2 import nevpt2_correction


def nevpt2(mc: Any, root: int = 0, error: float = 4e-4, samples: int = 2_000_000) -> tuple[float, float]:
    """Work out the strongly contracted NEVPT2 correction of a state that `Solver` has found.

    It is summed exactly where the state was, and sampled otherwise. `mc` is left as it is. Each class's energy and any
    warning go to its log.

    Args:
        mc: A CASCI or CASSCF whose `kernel` has run. It may be state-averaged. The core and virtual orbitals of
            `mc.frozen`, a count or a list of indices, are not correlated.
        root: Which of several states, counted from 0.
        error: Sampling goes on until the error bar is below this, in hartree.
        samples: The most for one class of perturbers.

    Returns:
        The correction, to be added to the state's energy, and its statistical error.

    Raises:
        InputError: `mc` has another solver, has not run, freezes active orbitals, or has no such root.
    """
    if not isinstance(getattr(mc, "fcisolver", None), Solver) or mc.ci is None:
        raise InputError("`nevpt2` needs a CASCI or CASSCF that has run with `mc.fcisolver = Solver(mol)`.")
    is_correlated = _correlated(mc)
    if not error > 0 or not samples > 0:
        raise InputError("`nevpt2`: `error` and `samples` must be above 0.")
    vectors = mc.ci if isinstance(mc.ci, list | tuple) or mc.ci.ndim > 2 else [mc.ci]
    if not isinstance(root, Integral) or not 0 <= root < len(vectors):
        raise InputError(f"`nevpt2`: root = {root!r}, but `mc` has {len(vectors)} state(s), counted from 0.")

    solution, number = mc.fcisolver.read(vectors[root])
    density = solution.density("rdm1", number)
    orbitals, _, levels = mc.canonicalize(mc.mo_coeff, vectors[root], cas_natorb=False, casdm1=density, verbose=0)
    integrals = _outer_integrals(mc, np.asarray(orbitals), levels, solution.rotation, is_correlated)
    log = logger.new_logger(mc)
    energy = solution.states[number].energy
    with borrowed_threads(solution.driver.world):
        found = nevpt2_correction(solution.subjects[number], energy, integrals, error, samples, log.info)

    for name, part in found.classes.items():
        log.info("NEVPT2 class %-5s E = %.9f", name, part)
    log.note("NEVPT2 correction = %.9f +/- %.1e", found.energy, found.error)
    for warning in (*solution.states[number].warnings, *found.warnings):
        log.warn("%s", warning)
    return found.energy, found.error


def _correlated(mc: Any) -> np.ndarray:
    """Return a mask over the orbitals, of those that `mc.frozen` leaves."""
    frozen = getattr(mc, "frozen", None)
    count = mc.mo_coeff.shape[1]
    indices = range(int(frozen)) if isinstance(frozen, Integral) else [] if frozen is None else list(frozen)
    if any(index not in range(count) or index in range(mc.ncore, mc.ncore + mc.ncas) for index in indices):
        raise InputError(
            f"`nevpt2`: mc.frozen = {frozen!r} may name only the {mc.ncore} core orbitals and the virtual ones, "
            f"{mc.ncore + mc.ncas} to {count - 1}."
        )
    return ~np.isin(np.arange(count), indices)


def _outer_integrals(
    mc: Any, orbitals: np.ndarray, levels: np.ndarray, rotation: np.ndarray, is_correlated: np.ndarray
) -> OuterIntegrals:
    filled = mc.ncore + mc.ncas
    core = np.flatnonzero(is_correlated[: mc.ncore])
    virtual = filled + np.flatnonzero(is_correlated[filled:])
    spaces = {"c": orbitals[:, core], "a": orbitals[:, mc.ncore : filled] @ rotation, "v": orbitals[:, virtual]}
    bare = mc.get_hcore() + mc.get_veff(mc.mol, 2 * orbitals[:, : mc.ncore] @ orbitals[:, : mc.ncore].T)
    fitting = getattr(mc._scf, "with_df", None) and getattr(mc, "with_df", None)
    return outer_integrals(mc._scf, fitting, bare, spaces, {"c": levels[core], "v": levels[virtual]})
