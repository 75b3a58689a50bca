"""An active space from named atomic orbitals, by AVAS (Sayfutyarova, Sun, Chan and Knizia, 2017)."""

import re
from typing import Any

import numpy as np

from sannbf_hpc.errors import InputError
from sannbf_hpc.hamiltonian.basis import safe_parsers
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


def selected_orbitals(mole: Any, system: System) -> Orbitals:
    """The orbitals that overlap `system.select`, with every open shell of the mean field among them."""
    from pyscf import scf
    from pyscf.mcscf import avas

    patterns = [_pattern(label) for label in system.select]
    is_high_spin = has_metals(system.select)
    field = _high_spin_field(mole, system, patterns) if is_high_spin else _plain_field(mole, system)
    alpha, beta = field.make_rdm1() if is_high_spin or field.mol.spin else (field.make_rdm1() / 2,) * 2
    unpaired = round(float(np.vdot(alpha - beta, field.get_ovlp())))

    # AVAS wants restricted orbitals: the natural ones of the mean field.
    basis = np.asarray(field.mo_coeff[0] if is_high_spin else field.mo_coeff)
    to_orbitals = basis.T @ field.get_ovlp()
    natural = basis @ np.linalg.eigh(-to_orbitals @ (alpha + beta) @ to_orbitals.T)[1]
    restricted = scf.ROHF(mole.copy().set(spin=abs(unpaired)))
    restricted.mo_coeff = natural
    restricted.mo_energy = np.zeros(natural.shape[1])
    restricted.mo_occ = sum(np.arange(natural.shape[1]) < count for count in restricted.mol.nelec)
    shells = _minimal(mole).search_ao_label(patterns).tolist()  # by number, since AVAS would label them wrongly
    size, electrons, coefficients = avas.avas(restricted, shells, openshell_option=3, canonicalize=False, verbose=0)
    if size == 0:
        raise InputError("`system.select`: no orbital of the molecule overlaps those shells.")
    frozen = (mole.nelectron - int(electrons)) // 2

    active = coefficients[:, frozen : frozen + size]
    coulomb, exchange = field.get_jk(mole, alpha + beta)
    levels, rotation = np.linalg.eigh(active.T @ (field.get_hcore() + coulomb - exchange / 2) @ active)
    fitted = ", with density fitting" if hasattr(field, "with_df") else ""
    note = f"AVAS chose {electrons} electrons in {size} orbitals, from a mean field with 2S = {abs(unpaired)}{fitted}."
    warnings = () if field.converged else (NOT_CONVERGED,)
    return Orbitals(field, coefficients[:, :frozen], active @ rotation, levels, warnings, (note,))


def _pattern(label: str) -> str:
    """PySCF searches labels such as "0 Fe 3dxy" by regular expression, so the user's text is rebuilt from its parts."""
    found = re.fullmatch(r"(?:(\d+)\s+)?([a-z]{1,2})\s*(\d[spdf][\w^+-]*)", label.strip(), re.IGNORECASE | re.ASCII)
    if found is None:
        raise InputError(f'`system.select`: {label[:30]!r} is no shell such as "Fe 3d", "C 2pz" or "0 Fe 3d".')
    atom = "^" + (found[1] or "[0-9]+")
    return f"{atom} {found[2].capitalize()} {re.escape(found[3].lower())}"


def _minimal(mole: Any) -> Any:
    """Return the molecule in PySCF's minimal basis, with the true names of its shells.

    PySCF numbers shells from the end of an atom's core potential. So that has to be the one that the minimal basis was
    made for, whatever the molecule's own is: none up to krypton.
    """
    from pyscf import gto

    heavy = {symbol: "cc-pvtz-pp" for symbol in mole.elements if gto.charge(symbol) > _KRYPTON}
    try:
        with safe_parsers():
            return gto.M(atom=mole._atom, unit="bohr", basis="minao", ecp=heavy, spin=None, verbose=0, parse_arg=False)
    except (RuntimeError, KeyError) as error:
        raise InputError(f"`system.select`: PySCF has no minimal basis for these atoms ({error}).") from None


def _prepared(field: Any, system: System) -> Any:
    field = configured(field, system)
    field.max_cycle = 100
    return field.density_fit() if field.mol.nao > _FITTED_ABOVE else field


def _plain_field(mole: Any, system: System) -> Any:
    from pyscf import scf

    fits = system.spin is not None and (mole.nelectron - system.spin) % 2 == 0 and system.spin <= mole.nelectron
    field = _prepared(scf.RHF(mole.copy().set(spin=system.spin) if fits else mole), system).run()
    return field if field.converged else field.newton().run()


def _high_spin_field(mole: Any, system: System, patterns: list[str]) -> Any:
    """UHF with all open d and f shells parallel. At first both spins share one Fermi level, which sets S_z.

    A low-spin restricted mean field of several metal ions has the wrong charges, and orbitals to match.
    """
    from pyscf import gto, scf

    minimal = _minimal(mole)
    metals = minimal.search_ao_label([pattern for pattern in patterns if has_metals((pattern,))])
    cross = gto.intor_cross("int1e_ovlp", mole, minimal)[:, metals]
    projector = cross @ np.linalg.solve(minimal.intor("int1e_ovlp")[np.ix_(metals, metals)], cross.T)

    def occupations(levels: Any) -> np.ndarray:
        return (np.ravel(levels).argsort(kind="stable").argsort() < mole.nelectron).reshape(2, -1).astype(float)

    field = _prepared(scf.UHF(mole), system)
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
