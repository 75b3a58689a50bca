"""A user's own orbitals, with their molecule and basis: a Molden file or a PySCF checkpoint."""

import contextlib
import hashlib
import io
import json
import re
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from sannbf_hpc.errors import InputError
from sannbf_hpc.hamiltonian.geometry import MOST_ATOMS, centre_symbol
from sannbf_hpc.text import read_text

_LARGEST_MOLDEN = 2**30
_ORTHONORMAL = 1e-3  # six decimals of large coefficients come near it; another normalization is off by tenths
_WHOLE = 0.05  # electrons, in the sum of the rounded occupations
_MOST_LIKELY_CHARGE = 8  # the smallest usual core potential stands for ten electrons
_SAME_PLACE = 2e-3  # bohr
_UNREADABLE = (ValueError, KeyError, IndexError, TypeError, AttributeError, RuntimeError, OSError, StopIteration)


class GivenOrbitals(NamedTuple):
    """`coefficients` are columns over the functions of PySCF's `mole`, in the file's order.

    Those of a file that `is_unrestricted` are its natural orbitals. `spin` is 2S, if the file names it.
    """

    mole: Any
    coefficients: np.ndarray
    occupations: np.ndarray
    is_unrestricted: bool
    spin: int | None

    @property
    def fingerprint(self) -> str:
        """The same for a file that is saved with other line ends or another title."""
        mole = self.mole
        parts = self.coefficients, self.occupations, mole.atom_coords(), mole.atom_charges(), mole._env
        return hashlib.sha256(b"".join((np.round(part, 7) + 0.0).tobytes() for part in parts)).hexdigest()


def read_orbitals(path: Path, charge: int) -> GivenOrbitals:
    """Read and check a file. The molecule has the `charge` if that is not 0, and else that of the occupations.

    Raises:
        InputError: It cannot be read, or its orbitals do not fit its basis.
    """
    is_checkpoint = path.is_file() and h5py.is_hdf5(path)
    text = "" if is_checkpoint else read_text(path, _LARGEST_MOLDEN)
    try:
        mole, coefficients, occupations = _checkpoint(path) if is_checkpoint else _molden(path, text)
        coefficients, occupations = np.asarray(coefficients), np.asarray(occupations, float)
        is_unrestricted = coefficients.ndim == 3
        if np.iscomplexobj(coefficients) or coefficients.shape[-2:] != (mole.nao, occupations.shape[-1]):
            raise ValueError("it needs real orbitals, each with an occupation and a number for each basis function")
        if not (occupations.min() > -_WHOLE and occupations.max() < 2 + _WHOLE):
            raise ValueError("an occupation lies outside 0 to 2")
    except (*_UNREADABLE, MemoryError) as error:
        kind = "PySCF checkpoint" if is_checkpoint else "Molden file"
        raise InputError(f"{path}: is no whole {kind} ({type(error).__name__}: {error}).") from None

    overlap = mole.intor("int1e_ovlp")
    for own in coefficients if is_unrestricted else [coefficients]:
        _require_orthonormal(path, own, overlap)
    if is_unrestricted:
        coefficients, occupations = _natural(coefficients, occupations, overlap)
    spin = abs(mole.spin) if is_checkpoint and not charge else None
    mole.charge = charge or _charge_of(path, mole, occupations, is_checkpoint)
    mole.spin = mole.nelectron % 2
    mole.verbose = 0
    return GivenOrbitals(mole, coefficients, occupations, is_unrestricted, spin)


def require_same_molecule(path: Path, given: Any, named: Any, names_basis: bool) -> None:
    """Raise InputError unless a file's molecule is the one that the campaign has `named`, in any orientation."""
    from pyscf import gto

    if given.elements != named.elements:
        cause = f"has the atoms {' '.join(given.elements)[:60]}, and `system.atoms` has {' '.join(named.elements)[:60]}"
    elif np.abs(gto.inter_distance(given) - gto.inter_distance(named)).max() > _SAME_PLACE:
        cause = "has another geometry than `system.atoms`"
    elif names_basis and _exponents(given) != _exponents(named):
        cause = "has another basis than `system.basis`"
    else:
        return
    raise InputError(f"{path}: {cause}. The file brings its own geometry and basis, so leave those keys out.")


def _exponents(mole: Any) -> set[tuple[int, int, str]]:
    shells = range(mole.nbas)
    return {
        (mole.bas_atom(own), mole.bas_angular(own), f"{value:.3g}") for own in shells for value in mole.bas_exp(own)
    }


def _molden(path: Path, text: str) -> tuple[Any, Any, Any]:
    from pyscf import gto
    from pyscf.tools import molden

    atoms = re.search(r"(?ims)^\s*\[atoms\].*?$(.*?)^\s*\[", text)
    if atoms is None or not re.search(r"(?im)^\s*\[mo\]", text):
        raise InputError(f"{path}: is neither a PySCF checkpoint nor a Molden file with [Atoms], [GTO] and [MO].")
    rows = [line.split() for line in atoms[1].splitlines() if line.strip()]
    is_screened = any(float(row[2]) != gto.charge(row[0]) for row in rows)
    if is_screened or re.search(r"(?im)^\s*\[(core|pseudo)\]", text):
        raise InputError(
            f"{path}: has core potentials or ghost atoms, which a Molden file cannot describe. Give a PySCF checkpoint."
        )
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        plain = Path(folder, "orbitals.molden")  # PySCF's reader takes only the name of a file
        plain.write_bytes(text.encode("ascii", "replace"))
        mole, _, coefficients, occupations, *_ = molden.load(str(plain))
    bases = {element: mole._basis[mole.atom_symbol(atom)] for atom, element in enumerate(mole.elements)}
    if all(bases[element] == mole._basis[mole.atom_symbol(atom)] for atom, element in enumerate(mole.elements)):
        # The reader gives each atom a name of its own, which hides the symmetry.
        mole.set(atom=list(zip(mole.elements, mole.atom_coords(), strict=True)), unit="bohr", _basis=bases)
        mole.build(False, False)
    return mole, coefficients, occupations


def _checkpoint(path: Path) -> tuple[Any, Any, Any]:
    """PySCF's `load_mol` evaluates a file's text as Python, so the molecule is built again from its numbers."""
    from pyscf import gto

    with h5py.File(path, "r") as file:
        stored = json.loads(file["mol"][()])
        group = file["mcscf" if "mcscf" in file else "scf"]
        coefficients, occupations = group["mo_coeff"][()], group["mo_occ"][()]
    if stored.get("_pseudo") or len(stored["_atom"]) > MOST_ATOMS:
        raise ValueError(f"it has the pseudopotentials of a solid, or over {MOST_ATOMS} atoms")
    atoms = [(_label(label), [float(value) for value in place]) for label, place in stored["_atom"]]
    tables = {
        name: {_label(label): _numbers(entry) for label, entry in stored.get(f"_{name}", {}).items()}
        for name in ("basis", "ecp")
    }
    sizes = {name: int(stored.get(name, 0)) for name in ("charge", "spin", "cart")}
    mole = gto.M(atom=atoms, unit="bohr", verbose=0, dump_input=False, parse_arg=False, **tables, **sizes)
    return mole, coefficients, occupations


def _label(label: str) -> str:
    if not re.fullmatch(r"[\w:@.-]{1,16}", label) or centre_symbol(label) is None:
        raise ValueError(f"{label[:20]!r} is no atom")
    return label


def _numbers(nested: Any) -> Any:
    if isinstance(nested, list):
        return [_numbers(own) for own in nested]
    if not isinstance(nested, int | float):
        raise ValueError("its basis holds something other than numbers")
    return nested


def _require_orthonormal(path: Path, coefficients: np.ndarray, overlap: np.ndarray) -> None:
    departures = np.nan_to_num(np.abs(coefficients.T @ overlap @ coefficients - np.eye(coefficients.shape[1])), nan=1e9)
    if departures.max() > _ORTHONORMAL:
        raise InputError(
            f"{path}: its orbitals are not orthonormal in its basis: orbital {int(departures.max(axis=0).argmax())} is "
            f"off by {departures.max():.2g}. The file is cut short, or its program normalizes the basis in its own "
            "way, as ORCA and Turbomole do. Molden2AIM or Multiwfn rewrites such a file in the standard form."
        )


def _natural(coefficients: np.ndarray, occupations: np.ndarray, overlap: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    over_alpha = coefficients[0].T @ overlap @ coefficients
    density = np.einsum("spi,si,sqi->pq", over_alpha, occupations, over_alpha, optimize=True)
    values, rotation = np.linalg.eigh(-density)
    return coefficients[0] @ rotation, -values


def _charge_of(path: Path, mole: Any, occupations: np.ndarray, is_checkpoint: bool) -> int:
    if is_checkpoint:
        return mole.charge
    electrons = float(occupations.sum())
    charge = int(mole.atom_charges().sum()) - round(electrons)
    is_part = len(occupations) < 0.9 * mole.nao  # a nearly dependent basis loses a few
    if abs(electrons - round(electrons)) > _WHOLE or abs(charge) > (0 if is_part else _MOST_LIKELY_CHARGE):
        raise InputError(
            f"{path}: its {len(occupations)} orbitals hold {electrons:.2f} electrons, which leaves a charge of "
            f"{charge}. If that is so, set `system.charge`. Else the file lacks its core orbitals, or was made with a "
            "core potential."
        )
    return charge
