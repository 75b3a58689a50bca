import dataclasses
import json

import numpy as np
import pytest
from pyscf import gto, mcscf, scf
from pyscf.mcscf import avas
from pyscf.tools import fcidump

from sannbf_hpc.errors import InputError
from sannbf_hpc.hamiltonian.integrals import Sector
from sannbf_hpc.hamiltonian.mean_field_search import lowest_mean_field
from sannbf_hpc.hamiltonian.orbitals import rotated
from sannbf_hpc.hamiltonian.sources import open_source
from sannbf_hpc.settings import System
from sannbf_hpc.settings.files import load_settings
from tests.systems import chain, chain_atoms, ground_state

WATER = "O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59"
XYZ = "3\nwater, 1 Å\nO 0 0 0\nH 0 0.76 0.59\nH 0 -0.76 0.59\n"


@pytest.mark.parametrize("orbitals", ["canonical", "lowdin", "localized"])
@pytest.mark.parametrize("charge, spin", [(0, 0), (1, 1)])
def test_every_choice_of_orbitals_gives_pyscfs_casci_energy(orbitals, charge, spin):
    field = scf.RHF(gto.M(atom=WATER, basis="6-31g", charge=charge, spin=spin, verbose=0)).run(conv_tol=1e-12)
    system = System(atoms=WATER, basis="6-31g", charge=charge, orbitals=orbitals, frozen=2, active=5)
    found = ground_state(open_source(system).build().hamiltonian)[0]
    assert found == pytest.approx(mcscf.CASCI(field, 5, 6 - charge).kernel()[0], abs=1e-6)


@pytest.mark.parametrize("is_filed", [False, True])
def test_a_count_of_orbitals_and_electrons_leaves_the_other_pairs_as_the_core(is_filed, tmp_path):
    field = scf.RHF(gto.M(atom=WATER, verbose=0)).run(conv_tol=1e-12)
    fcidump.from_scf(field, str(tmp_path / "FCIDUMP"))
    given = {"fcidump": str(tmp_path / "FCIDUMP")} if is_filed else {"atoms": WATER, "basis": "sto-3g"}
    source = open_source(System(**given, active=4, electrons=4))
    assert ground_state(source.build().hamiltonian)[0] == pytest.approx(mcscf.CASCI(field, 4, 4).kernel()[0], abs=1e-6)
    assert source.identity == open_source(System(**given, active=4, frozen=3)).identity
    assert source.identity != open_source(System(**given, active=4, electrons=4, frozen=0)).identity


@pytest.mark.parametrize(
    "content",
    [
        XYZ.encode("utf-16"),
        XYZ.encode("cp1252"),
        XYZ.replace("\n", "\r\n\r\n").replace(" ", "\t").encode("utf-8-sig"),
        XYZ.lower().replace("0.76", "7.6D-1").encode(),
        XYZ.replace("water, 1 Å", "").replace("O", "8").encode(),
    ],
    ids=range(5),
)
def test_xyz_files_as_people_save_them(content, tmp_path):
    (tmp_path / "w.xyz").write_bytes(content)
    assert open_source(System(atoms=str(tmp_path / "w.xyz"))).identity == open_source(System(atoms=WATER)).identity


def test_a_z_matrix_and_bohr():
    energies = [
        open_source(System(**keys)).build().hamiltonian.core_energy
        for keys in (
            {"atoms": "H; H 1 2.0; H 2 2.0 1 90", "unit": "bohr"},
            {"atoms": "H 0 0 0\nH 2,0,0\nH 2 2 0", "unit": "bohr"},
        )
    ]
    assert energies == pytest.approx([1 + 8**-0.5] * 2)


@pytest.mark.parametrize(
    "keys, cause",
    [
        ({"atoms": "H 0 0 0; Q 0 0 1"}, "entry 2: 'Q' is not an element"),
        ({"atoms": "H 0 0 0; H 0 0 0"}, "on top of"),
        ({"atoms": "H 0 0 0; H 0 0 0,74"}, "entry 2: .*decimal points"),
        ({"atoms": "H; H 2 1.0"}, "before it"),
        ({"atoms": WATER, "basis": "no-such-basis"}, "system.basis"),
        ({"atoms": WATER, "spin": 1}, "even for 10 electrons"),
        ({"atoms": WATER, "spin": 6}, "at most 4 unpaired"),
        ({"atoms": WATER, "charge": 11}, "charge"),
        ({"atoms": WATER, "frozen": 6}, "frozen"),
        ({"atoms": WATER, "active": 8}, "do not fit in the 7"),
    ],
)
def test_impossible_molecules_get_the_reason(keys, cause):
    with pytest.raises(InputError, match=cause):
        open_source(System(**keys))


def test_nothing_is_evaluated_as_python(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "open('ran','w').write('1')"
    (tmp_path / "own").write_text(f"H S\n 1.0 {code}\n")
    for keys in (
        {"atoms": f"H 0 0 0; H 0 0 {code}"},
        {"atoms": f"H; H 1 {code}"},
        *({"atoms": "H 0 0 0", "basis": basis} for basis in (f"H S\n 1.0 {code}", "own", "uncown", "own@1s")),
    ):
        with pytest.raises(InputError):
            open_source(System(**keys))
    assert not (tmp_path / "ran").exists()


def test_the_mean_field_finds_the_neel_state_and_holes_agree():
    field = scf.UHF(gto.M(atom=chain_atoms(8, 2.2), verbose=0))
    expected = field.kernel(np.stack([np.diag([1.0, 0] * 4), np.diag([0, 1.0] * 4)]))
    assert lowest_mean_field(chain(8, 2.2, orbitals="canonical")).energy == pytest.approx(expected, abs=1e-6)
    anion = chain(6, 1.5, electrons=7)
    of_holes = lowest_mean_field(anion.for_holes())
    assert of_holes.energy == pytest.approx(lowest_mean_field(anion).energy, abs=1e-6)
    assert of_holes.for_holes().occupations.sum(axis=1) == pytest.approx([4, 3])


def casci_of(keys, space, **molecule):
    """Our integrals' exact energy, and PySCF's for the molecule as PySCF spells it."""
    field = scf.RHF(gto.M(verbose=0, **molecule))
    field = (field.sfx2c1e() if keys.get("relativity") == "x2c" else field).run(conv_tol=1e-12)
    built = open_source(System(active=space[0], **keys)).build()
    return ground_state(built.hamiltonian)[0], mcscf.CASCI(field, *space).kernel()[0], built.notes


@pytest.mark.parametrize(
    "atoms, basis, ecp, electrons",
    [
        (WATER, "ccecp-cc-pvdz", "ccecp", 8),
        (WATER, "BFD-VDZ", "bfd", 8),
        ("Cl 0 0 0; H 0 0 1.27", "lanl2dz", {"Cl": "lanl2dz"}, 8),
        ("Na 0 0 0; H 0 0 1.9", "lanl2dz", {"Na": "lanl2dz"}, 2),
    ],
)
def test_a_basis_gets_its_core_potential_and_says_so(atoms, basis, ecp, electrons):
    ours, theirs, notes = casci_of({"atoms": atoms, "basis": basis}, (5, electrons), atom=atoms, basis=basis, ecp=ecp)
    assert ours == pytest.approx(theirs, abs=1e-6) and "core potential" in notes[0]


def test_the_potential_can_be_overridden_and_heavy_elements_get_theirs():
    assert open_source(System(atoms=WATER, basis="ccecp-cc-pvdz", ecp="none", active=6)).sector.particles == 10
    assert open_source(System(atoms=WATER, basis="6-31g", ecp=(("O", "bfd"),), active=6)).sector.particles == 8
    for atoms, basis, electrons in (
        ("I 0 0 0", "cc-pvdz-pp", 25),
        ("I 0 0 0", "def2-svp", 25),
        ("Cu 0 0 0", "cc-pvdz-pp", 19),
    ):
        assert open_source(System(atoms=atoms, basis=basis)).sector.particles == electrons


def test_x2c_and_a_basis_for_each_element():
    bases = {"O": "6-31g", "H": "sto-3g"}
    keys = {"atoms": WATER, "basis": (("o", "6-31G"), ("default", "sto-3g")), "relativity": "x2c", "frozen": 2}
    ours, theirs, _ = casci_of(keys, (5, 6), atom=WATER, basis=bases)
    assert ours == pytest.approx(theirs, abs=1e-6)


@pytest.mark.parametrize("ghost", ["ghost-He", "X-He", "Gh(He)", "@He", "He:", "GHOST_he"])
def test_ghost_atoms_in_their_usual_spellings(ghost):
    keys = {"atoms": f"He 0 0 0; {ghost} 0 0 1", "basis": "6-31g"}
    ours, theirs, _ = casci_of(keys, (4, 2), atom="He 0 0 0; ghost-He 0 0 1", basis="6-31g")
    assert ours == pytest.approx(theirs, abs=1e-7)


def test_text_after_the_atoms_of_an_xyz_file(tmp_path):
    (tmp_path / "w.xyz").write_text(XYZ + "\nOptimized with B3LYP\nE = -76.4\n", encoding="utf-8")
    assert open_source(System(atoms=str(tmp_path / "w.xyz"))).identity == open_source(System(atoms=WATER)).identity


@pytest.mark.parametrize("name", ["input_dependent_basis.toml", "input_ms2_zero.fcidump", "ecp_water.toml"])
def test_real_cases_of_ordinary_inputs(name, data):
    expected = json.loads((data / "cases" / "expected.json").read_text())[name]
    space = open_source(load_settings(data / "cases" / name).system).build()
    assert space.hamiltonian.sector.spin == expected["spin"] and space.notes
    assert ground_state(space.hamiltonian)[0] == pytest.approx(expected["energy"], abs=1e-6)


def test_select_gives_the_active_space_of_pyscfs_avas():
    field = scf.RHF(gto.M(atom="N 0 0 0; N 0 0 1.2", basis="6-31g", verbose=0)).run(conv_tol=1e-12)
    size, electrons, orbitals = avas.avas(field, ["N 2p"], verbose=0)
    hamiltonian = open_source(System(atoms="N 0 0 0; N 0 0 1.2", basis="6-31g", select=("n 2P",))).build().hamiltonian
    assert (hamiltonian.sector.orbitals, hamiltonian.sector.particles) == (size, electrons)
    assert ground_state(hamiltonian)[0] == pytest.approx(
        mcscf.CASCI(field, size, electrons).kernel(orbitals)[0], abs=1e-5
    )


@pytest.mark.parametrize("metal, unpaired", [("V", 3), ("Fe", 4), ("Cu", 1)])
def test_select_finds_the_high_spin_of_a_metal_between_ligands(metal, unpaired):
    system = System(atoms=f"{metal} 0 0 0; F 0 0 1.76; F 0 0 -1.76", basis="3-21g", select=(f"{metal} 3d",))
    assert f"2S = {unpaired}" in open_source(system).build().notes[0]


def test_select_on_a_metal_starts_from_its_high_spin():
    space = open_source(System(atoms="Mn 0 0 0", charge=2, basis="3-21g", select=("Mn 3d",), spin=1)).build()
    assert space.hamiltonian.sector == Sector(5, 3, 2) and "2S = 5" in space.notes[0]


@pytest.mark.parametrize("seed", range(3))
def test_the_mean_field_of_many_centres_does_not_depend_on_the_orbitals(seed):
    random = np.random.default_rng(seed)
    atoms = "; ".join(
        f"N {x:.3f} {y:.3f} 0" for x, y in [(0, 0), (2.1, 0), (2.1, 2.1), (0, 2.1)] + 0.1 * random.normal(size=(4, 2))
    )
    hamiltonian = open_source(System(atoms=atoms, select=("N 2p",), spin=12)).build().hamiltonian
    singlet = dataclasses.replace(hamiltonian, sector=Sector(12, 6, 6))
    found = [lowest_mean_field(rotated(singlet, np.linalg.qr(random.normal(size=(12, 12)))[0])) for _ in range(3)]
    assert np.ptp([field.energy for field in found]) < 1e-5 and found[0].broken_pairs == 6
    assert found[0].energy < hamiltonian.first_determinant_energy() - 1e-3


@pytest.mark.parametrize(
    "atoms, shells, bases, space",
    [
        (
            "S 0 0 0; H 0 0.96 0.93; H 0 -0.96 0.93",
            ("S 3s", "S 3p", "H 1s"),
            ("6-31g", "lanl2dz", "ccecp-cc-pvdz"),
            (8, 6),
        ),
        ("I 0 0 0; H 0 0 1.61", ("I 5s", "I 5p", "H 1s"), ("3-21g", "lanl2dz", "def2-svp"), (8, 5)),
    ],
)
def test_the_same_shells_give_the_same_space_with_and_without_a_core_potential(atoms, shells, bases, space):
    for basis in bases:
        sector = open_source(System(atoms=atoms, basis=basis, select=shells)).sector
        assert (sector.particles, sector.orbitals) == space, basis


def test_a_shell_that_a_core_potential_stands_for_is_refused():
    with pytest.raises(InputError, match="'Cl 2p' has no electrons here"):
        open_source(System(atoms="Cl 0 0 0; H 0 0 1.27", basis="lanl2dz", select=("Cl 2p",)))
