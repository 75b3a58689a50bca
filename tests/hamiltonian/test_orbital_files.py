"""The user's own orbitals, and the choice of an active space among a molecule's."""

import gzip
import json

import h5py
import numpy as np
import pytest
from pyscf import gto, mcscf, scf
from pyscf.tools import fcidump, molden
from scipy.spatial.transform import Rotation

from sannbf_hpc.errors import InputError
from sannbf_hpc.hamiltonian.sources import open_source
from sannbf_hpc.settings import System
from tests.systems import ground_state, here

WATER = "O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59"
ACTIVE = (2, 4, 5, 8)


def space_of(**keys):
    return open_source(System(**keys)).build()


def casci(field, active, electrons):
    solver = mcscf.CASCI(field, len(active), electrons)
    return solver.kernel(solver.sort_mo(list(active), base=0))[0]


def water_in(folder, **keys):
    field = scf.RHF(gto.M(atom=WATER, verbose=0, **{"basis": "6-31g*"} | keys))
    field.run(chkfile=str(folder / "water.chk"), conv_tol=1e-11)
    molden.from_scf(field, str(folder / "water.molden"))
    return field


@pytest.mark.parametrize("keys", [{}, {"cart": True}, {"symmetry": True}, {"charge": 1, "spin": 1}])
@pytest.mark.parametrize("name", ["water.molden", "water.chk"])
def test_a_file_gives_pyscfs_casci(name, keys, tmp_path):
    field = water_in(tmp_path, **keys)
    space = space_of(orbital_file=str(tmp_path / name), active=ACTIVE)
    assert ground_state(space.hamiltonian)[0] == pytest.approx(casci(field, ACTIVE, 4 - field.mol.charge), abs=1e-7)
    assert "B2" in space.symmetry.names


def test_a_list_means_the_same_for_a_molecule_and_for_its_fcidump(tmp_path):
    field = water_in(tmp_path, basis="6-31g")
    fcidump.from_scf(field, str(tmp_path / "FCIDUMP"))
    for keys in ({"atoms": WATER, "basis": "6-31g"}, {"fcidump": str(tmp_path / "FCIDUMP")}):
        energy = ground_state(space_of(active=ACTIVE, **keys).hamiltonian)[0]
        assert energy == pytest.approx(casci(field, ACTIVE, 4), abs=1e-7)


def test_a_checkpoint_brings_its_core_potential_and_a_molden_file_cannot(tmp_path):
    mole = gto.M(atom="I 0 0 0; H 0 0 1.6", basis="lanl2dz", ecp={"I": "lanl2dz"}, verbose=0)
    field = scf.RHF(mole).run(chkfile=str(tmp_path / "hi.chk"))
    space = space_of(orbital_file=str(tmp_path / "hi.chk"), active=(1, 4))
    assert ground_state(space.hamiltonian)[0] == pytest.approx(casci(field, (1, 4), 2), abs=1e-7)
    molden.from_scf(field, str(tmp_path / "hi.molden"))
    with pytest.raises(InputError, match="core potentials"):
        space_of(orbital_file=str(tmp_path / "hi.molden"))


def test_a_molden_file_is_the_same_however_it_was_saved(tmp_path):
    water_in(tmp_path, basis="sto-3g")
    text = (tmp_path / "water.molden").read_text().replace("made by", "Wässer, by").replace("\n", "\r\n")
    (tmp_path / "other").write_bytes(gzip.compress(text.encode("utf-16")))
    assert (
        len({open_source(System(orbital_file=str(tmp_path / own))).identity for own in ("other", "water.molden")}) == 1
    )


def test_what_does_not_fit_is_refused(tmp_path):
    field = water_in(tmp_path)
    text = (tmp_path / "water.molden").read_text()
    (tmp_path / "cut").write_text(text[:-150])
    (tmp_path / "empty").write_text(text[: text.index("[MO]") + 5])
    molden.from_mo(
        field.mol, str(tmp_path / "scaled"), field.mo_coeff * np.where(np.arange(18) > 8, 3**0.5, 1)[:, None]
    )
    molden.from_mo(field.mol, str(tmp_path / "part"), field.mo_coeff[:, 3:7], occ=field.mo_occ[3:7])
    molden.from_scf(scf.UHF(field.mol).run(), str(tmp_path / "unrestricted"))
    for name, keys, cause in (
        ("scaled", {}, "not orthonormal"),
        ("cut", {}, "cut short|no whole"),
        ("empty", {}, "no whole Molden file"),
        ("part", {}, "lacks its core"),
        ("unrestricted", {"active": ACTIVE}, "two spins"),
        ("water.molden", {"active": (4, 18)}, "from 0 to 17"),
        ("water.molden", {"frozen": 6, "active": 2}, "not just the occupied"),
        ("water.molden", {"atoms": WATER.replace("0.59", "0.6")}, "another geometry"),
        ("water.chk", {"atoms": "N 0 0 0; N 0 0 1"}, "has the atoms O H H"),
        ("water.chk", {"atoms": WATER, "basis": "cc-pvdz"}, "another basis"),
    ):
        with pytest.raises(InputError, match=cause):
            space_of(orbital_file=str(tmp_path / name), **keys)
    assert space_of(orbital_file=str(tmp_path / "water.molden"), atoms=WATER, basis="6-31g*", active=ACTIVE)
    selected = (space_of(orbital_file=str(tmp_path / own), select=("O 2p",)) for own in ("unrestricted", "water.chk"))
    assert np.ptp([ground_state(own.hamiltonian)[0] for own in selected]) < 1e-5


@pytest.mark.parametrize("key", ["atom", "basis", "_atom", "_basis"])
def test_no_text_of_a_checkpoint_is_evaluated(key, tmp_path):
    water_in(tmp_path, basis="sto-3g")
    code = f"open({str(tmp_path / 'touched')!r}, 'w')"
    planted = {"_atom": [[code, [0, 0, 0]]], "_basis": {"O": f"O S\n{code} 1"}}.get(key, code)
    with h5py.File(tmp_path / "water.chk", "r+") as file:
        file["mol"][()] = json.dumps(json.loads(file["mol"][()]) | {key: planted})
    (tmp_path / "c.toml").write_text('[system]\norbital_file = "water.chk"')
    here("inspect", tmp_path / "c.toml", status=2 * key.startswith("_"))
    assert not (tmp_path / "touched").exists()


PROPENAL = (
    "O 0 -1.80 0.10; C 0 -0.68 -0.37; C 0 0.57 0.42; C 0 1.76 -0.19; H 0 -0.52 -1.47; H 0 0.48 1.50; H 0 1.83 -1.27"
)


@pytest.mark.parametrize(
    "atoms, shells",
    [
        (PROPENAL + "; H 0 2.69 0.37", ("C 2px", "O 2px")),
        ("H 0 0 -1.07; C 0 0 0; N 0 0 1.15", ("C 2px", "C 2py", "N 2px", "N 2py")),
        (
            "C 0 0 0; O 0 0 1.21; H 0 0.94 -0.58; C 0 -1.29 -0.78; H 0 -2.14 -0.1; "
            "H 0.88 -1.34 -1.43; H -0.88 -1.34 -1.43",
            ("0 C 2px", "O 2px"),
        ),
    ],
)
def test_pi_finds_the_same_space_in_any_orientation(atoms, shells):
    mole = gto.M(atom=atoms)
    places = Rotation.random(random_state=1).apply(mole.atom_coords("angstrom"))
    tilted = "; ".join(f"{element} {x} {y} {z}" for element, (x, y, z) in zip(mole.elements, places, strict=True))
    found, upright = space_of(atoms=tilted, select=("pi",)), space_of(atoms=atoms, select=shells)
    assert found.hamiltonian.sector == upright.hamiltonian.sector
    assert ground_state(found.hamiltonian)[0] == pytest.approx(ground_state(upright.hamiltonian)[0], abs=1e-6)


def test_the_selection_is_pyscfs_and_has_a_threshold_and_a_size():
    from pyscf.mcscf import avas

    nitrogen = {"atoms": "N 0 0 0; N 0 0 1.1", "basis": "6-31g", "select": ("N 2p",)}
    field = scf.RHF(gto.M(atom=nitrogen["atoms"], basis="6-31g", verbose=0)).run()
    for threshold, keys in ((0.2, {}), (0.6, {"select_threshold": 0.6}), (0.6, {"active": 6})):
        size, electrons, orbitals = avas.avas(field, ["N 2p"], threshold=threshold)
        expected = mcscf.CASCI(field, size, electrons).kernel(orbitals)[0]
        hamiltonian = space_of(**nitrogen, **keys).hamiltonian
        assert hamiltonian.sector.orbitals == 7 - bool(keys)
        assert ground_state(hamiltonian)[0] == pytest.approx(expected, abs=1e-6)
    with pytest.raises(InputError, match="no two unsaturated"):
        space_of(atoms=WATER, select=("pi",))
