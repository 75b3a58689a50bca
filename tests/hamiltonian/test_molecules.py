import numpy as np
import pytest
from pyscf import gto, mcscf, scf

from sannbf_hpc.errors import InputError
from sannbf_hpc.hamiltonian.mean_field import lowest_mean_field
from sannbf_hpc.hamiltonian.sources import open_source
from sannbf_hpc.settings import System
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
