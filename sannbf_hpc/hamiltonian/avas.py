"""An active space from named atomic orbitals, by AVAS (Sayfutyarova, Sun, Chan and Knizia, 2017)."""

import re
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from sannbf_hpc.errors import InputError
from sannbf_hpc.hamiltonian.basis import safe_parsers
from sannbf_hpc.hamiltonian.mean_field import MeanField
from sannbf_hpc.hamiltonian.pi_system import pi_orbitals
from sannbf_hpc.hamiltonian.scf import NOT_CONVERGED, Orbitals, configured
from sannbf_hpc.settings import System

# Above this many basis functions the exact integrals take more than a gigabyte, and most of the time.
_FITTED_ABOVE = 150
# At the start a field, in hartree, lowers the metals' α levels and raises their β ones, which keeps the spins parallel.
_SPLITTING = 0.25
# Charge sloshes between metals and ligands unless each iteration moves it only a little.
_DAMPED_ITERATIONS = 12
_MIXING = 0.2
_LEVEL_SHIFT = 0.2
_KRYPTON = 36


def require_labels(mole: Any, labels: tuple[str, ...]) -> None:
    """Raise InputError for a label such as "Fe 3d" that names no orbital of the minimal basis."""
    minimal = _minimal(mole)
    for label in labels:
        if _is_pi(label):
            if not pi_orbitals(minimal).size:
                raise InputError(
                    '`system.select`: "pi" finds no two unsaturated atoms that are bonded. Name the shells.'
                )
            continue
        found = minimal.search_ao_label(_pattern(label))
        if not len(found):
            shells = dict.fromkeys(f"{element} {shell}" for _, element, shell, _ in minimal.ao_labels(fmt=False))
            raise InputError(f"`system.select`: {label!r} is none of the molecule's shells: {', '.join(shells)}.")
        atom, element, shell, _ = minimal.ao_labels(fmt=False)[found[0]]
        if _is_in_potential(mole.atom_nelec_core(atom), element, shell):
            raise InputError(
                f"`system.select`: {label!r} has no electrons here, since a core potential stands for that shell. "
                "Leave it out, or choose an all-electron basis."
            )


def _is_in_potential(core_electrons: int, element: str, shell: str) -> bool:
    from pyscf import gto

    angular = "spdf".index(shell[-1])
    return int(shell[:-1]) - angular <= gto.ecp.core_configuration(core_electrons, element)[angular]


def has_metals(labels: tuple[str, ...]) -> bool:
    return any(re.search(r"\d[df]", label.lower()) for label in labels)


class Occupied(NamedTuple):
    """Orbitals as columns, fullest first, of which so many are `paired` and the next `unpaired`.

    `density` is that of the mean `field`, which they are the natural orbitals of.
    """

    field: Any
    orbitals: np.ndarray
    density: np.ndarray
    paired: int
    unpaired: int


def mean_field_for(mole: Any, system: System) -> Occupied:
    """Return the mean field that AVAS picks from, as restricted orbitals."""
    is_high_spin = has_metals(system.select) and system.orbital_spin is None
    field = _high_spin_field(mole, system) if is_high_spin else _plain_field(mole, system)
    return _occupied_in(field)


def mean_field_from(orbitals: Orbitals, determinant: MeanField, system: System) -> Occupied:
    """Return the mean field that a determinant of the active orbitals relaxes to.

    It is restricted unless pairs are broken. Newton's method keeps to its occupations, where the usual iteration would
    go over to a lower state outside the active space.
    """
    from pyscf import scf

    core, virtual = orbitals.core, orbitals.virtual
    spaces = determinant.alpha, determinant.beta
    counts = [core.shape[1] + own.shape[1] for own in spaces]
    mole = orbitals.field.mol.copy()
    mole.set(charge=mole.charge + mole.nelectron - sum(counts), spin=counts[0] - counts[1])
    mole.nelec = tuple(counts)
    filled = (np.arange(core.shape[1] + orbitals.active.shape[1] + virtual.shape[1]) < np.c_[counts]).astype(float)

    def fullest_first(density: np.ndarray) -> np.ndarray:
        return np.hstack([core, orbitals.active @ np.linalg.eigh(-density)[1], virtual])

    if determinant.broken_pairs:
        field, start = scf.UHF(mole), (np.array(list(map(fullest_first, determinant.densities))), filled)
    else:
        field, start = scf.RHF(mole), (fullest_first(determinant.densities.sum(axis=0)), filled.sum(axis=0))
    field = prepared_field(field, system).newton()
    field.kernel(*start)
    return _occupied_in(field)


def _occupied_in(field: Any) -> Occupied:
    density = np.asarray(field.make_rdm1())
    alpha, beta = density if density.ndim == 3 else (density / 2,) * 2
    unpaired = abs(round(float(np.vdot(alpha - beta, field.get_ovlp()))))
    electrons = round(float(np.vdot(alpha + beta, field.get_ovlp())))
    basis = np.asarray(field.mo_coeff[0] if np.ndim(field.mo_coeff) == 3 else field.mo_coeff)
    to_orbitals = basis.T @ field.get_ovlp()
    natural = basis @ np.linalg.eigh(-to_orbitals @ (alpha + beta) @ to_orbitals.T)[1]
    return Occupied(field, natural, alpha + beta, (electrons - unpaired) // 2, unpaired)


def selected_orbitals(mole: Any, system: System, occupied: Occupied) -> Orbitals:
    """The orbitals that overlap `system.select`, with every open shell of the mean field among them."""
    field, orbitals, density, paired, unpaired = occupied
    blocks = orbitals[:, :paired], orbitals[:, paired + unpaired :]
    (full_weights, full), (empty_weights, empty) = (np.linalg.eigh(_weights(mole, system, own)) for own in blocks)
    from_full, from_empty = _counts(system, full_weights, empty_weights, unpaired)
    full = blocks[0] @ full
    empty = blocks[1] @ empty
    frozen = paired - from_full
    active = np.hstack(
        [full[:, frozen:], orbitals[:, paired : paired + unpaired], empty[:, len(empty.T) - from_empty :]]
    )
    if not active.size:
        raise InputError("`system.select`: no orbital of the molecule overlaps those shells.")

    coulomb, exchange = field.get_jk(mole, density)
    levels, rotation = np.linalg.eigh(active.T @ (field.get_hcore() + coulomb - exchange / 2) @ active)
    origin = "the file's orbitals" if system.orbital_file else "a mean field"
    note = (
        f"AVAS chose {2 * from_full + unpaired} electrons in {len(levels)} orbitals, from {origin} with "
        f"2S = {unpaired}{', with density fitting' * hasattr(field, 'with_df')}."
    )
    warnings = () if field.converged or system.orbital_file else (NOT_CONVERGED,)
    return Orbitals(field, full[:, :frozen], active @ rotation, levels, warnings, (note,))


def _weights(mole: Any, system: System, orbitals: np.ndarray) -> np.ndarray:
    """Return the projector on the selected shells, between these orbitals."""
    from pyscf import gto

    minimal = _minimal(mole)
    patterns = [_pattern(label) for label in system.select if not _is_pi(label)]
    shells = np.eye(minimal.nao)[:, minimal.search_ao_label(patterns) if patterns else []]
    if any(map(_is_pi, system.select)):
        shells = scipy.linalg.orth(np.hstack([shells, pi_orbitals(minimal)]))
    overlaps = shells.T @ gto.intor_cross("int1e_ovlp", minimal, mole) @ orbitals
    return overlaps.T @ np.linalg.solve(shells.T @ minimal.intor("int1e_ovlp") @ shells, overlaps)


def _counts(system: System, full: np.ndarray, empty: np.ndarray, unpaired: int) -> tuple[int, int]:
    """Return how many full and how many empty orbitals are active, given their weights in rising order."""
    if not isinstance(system.active, int):
        return int((full >= system.select_threshold).sum()), int((empty >= system.select_threshold).sum())
    wanted = system.active - unpaired
    if system.electrons is None:
        from_full = int((np.argsort(-np.concatenate([full, empty]), kind="stable")[:wanted] < len(full)).sum())
    else:
        from_full = (system.electrons - unpaired + 1) // 2  # an odd one out makes a cation
    if not (wanted >= 0 and 0 <= from_full <= len(full) and 0 <= wanted - from_full <= len(empty)):
        raise InputError(
            f"`system.active` = {system.active}{' and `system.electrons`' * (system.electrons is not None)} cannot be "
            f"picked from {len(full)} full and {len(empty)} empty orbitals, with all {unpaired} open shells active."
        )
    return from_full, wanted - from_full


def _is_pi(label: str) -> bool:
    return label.lower() in ("pi", "π")


def _pattern(label: str) -> str:
    """PySCF searches labels such as "0 Fe 3dxy" by regular expression, so the user's text is rebuilt from its parts."""
    found = re.fullmatch(r"(?:(\d+)\s+)?([a-z]{1,2})\s*(\d[spdf][\w^+-]*)", label.strip(), re.IGNORECASE | re.ASCII)
    if found is None:
        raise InputError(f'`system.select`: {label[:30]!r} is no shell such as "Fe 3d", "C 2pz", "0 Fe 3d" or "pi".')
    atom = "^" + (found[1] or "[0-9]+")
    return f"{atom} {found[2].capitalize()} {re.escape(found[3].lower())}"


def _minimal(mole: Any) -> Any:
    """Return the molecule in PySCF's minimal basis, with the true names of its shells.

    PySCF numbers shells from the end of an atom's core potential. So that has to be the one that the minimal basis was
    made for, whatever the molecule's own is: none up to krypton.
    """
    from pyscf import gto

    heavy = {symbol: "cc-pvtz-pp" for symbol in mole.elements if gto.charge(symbol) > _KRYPTON}
    atoms = list(zip(mole.elements, mole.atom_coords().tolist(), strict=True))
    try:
        with safe_parsers():
            return gto.M(atom=atoms, unit="bohr", basis="minao", ecp=heavy, spin=None, verbose=0, parse_arg=False)
    except (RuntimeError, KeyError) as error:
        raise InputError(f"`system.select`: PySCF has no minimal basis for these atoms ({error}).") from None


def prepared_field(field: Any, system: System) -> Any:
    """Return a PySCF mean field with the integrals that a selected space has."""
    field = configured(field, system)
    field.max_cycle = 100
    return field.density_fit() if field.mol.nao > _FITTED_ABOVE else field


def _plain_field(mole: Any, system: System) -> Any:
    from pyscf import scf

    spin = system.spin if system.orbital_spin is None else system.orbital_spin
    fits = spin is not None and (mole.nelectron - spin) % 2 == 0 and spin <= mole.nelectron
    field = prepared_field(scf.RHF(mole.copy().set(spin=spin) if fits else mole), system).run()
    return field if field.converged else field.newton().run()


def _high_spin_field(mole: Any, system: System) -> Any:
    """UHF with all open d and f shells parallel. At first both spins share one Fermi level, which sets S_z.

    A low-spin restricted mean field of several metal ions has the wrong charges, and orbitals to match.
    """
    from pyscf import gto, scf

    minimal = _minimal(mole)
    metals = minimal.search_ao_label([_pattern(label) for label in system.select if has_metals((label,))])
    cross = gto.intor_cross("int1e_ovlp", mole, minimal)[:, metals]
    projector = cross @ np.linalg.solve(minimal.intor("int1e_ovlp")[np.ix_(metals, metals)], cross.T)

    def occupations(levels: Any) -> np.ndarray:
        return (np.ravel(levels).argsort(kind="stable").argsort() < mole.nelectron).reshape(2, -1).astype(float)

    field = prepared_field(scf.UHF(mole), system)
    bare = field.get_hcore() + np.multiply.outer([-_SPLITTING, _SPLITTING], projector)
    overlap = field.get_ovlp()
    density = np.asarray(field.get_init_guess())
    for _ in range(_DAMPED_ITERATIONS):
        levels, orbitals = field.eig(bare + field.get_veff(mole, density), overlap)
        filled = occupations(levels)
        density = density + _MIXING * (np.asarray(field.make_rdm1(orbitals, filled)) - density)

    field.nelec = tuple(int(count) for count in filled.sum(axis=1))
    field.conv_tol = 1e-7
    field.level_shift = _LEVEL_SHIFT
    field.kernel(density)
    return field if field.converged else field.newton().run()
