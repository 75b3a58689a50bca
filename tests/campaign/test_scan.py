import json

import numpy as np
import pytest
from pyscf import gto, mcscf, scf
from pyscf.mcscf import avas
from scipy.spatial.transform import Rotation

from sannbf_hpc.hamiltonian.carrying import Placed, least_overlap
from sannbf_hpc.hamiltonian.geometry import read_frames
from tests.systems import here


def scan(folder, system, frames, *words, status=0):
    (folder / "c.toml").write_text(f'[system]\nbasis = "6-31g"\n{system}\n[optimizer]\nsteps = 3')
    (folder / "frames.xyz").write_text(frames)
    words = "--geometries", folder / "frames.xyz", "--out", folder / "out", *words
    return here("scan", folder / "c.toml", *words, status=status)


def diatomic(first, second, lengths):
    return "".join(f"2\n{number}\n{first} 0 0 0\n{second} 0 0 {length}\n" for number, length in enumerate(lengths))


def field_of(atoms):
    return scf.RHF(gto.M(atom=atoms, basis="6-31g", verbose=0)).run(conv_tol=1e-11)


def test_a_selection_keeps_its_size_along_a_bond(tmp_path):
    """Alone, the two points would have (8e,7o) and (6e,6o)."""
    assert "(8e,7o)" in scan(tmp_path, 'select = ["N 2p"]', diatomic("N", "N", (1.6, 1.1))).stdout
    found = json.loads((tmp_path / "out" / "scan.json").read_text())
    exact = []
    for length in (1.6, 1.1):
        field = field_of(f"N 0 0 0; N 0 0 {length}")
        sizes = (avas.avas(field, ["N 2p"], threshold=own) for own in np.geomspace(0.2, 0.01, 20))
        exact.append(mcscf.CASCI(field, 7, 8).kernel(next(own for size, _, own in sizes if size == 7))[0])
    assert [(own["electrons"], own["orbitals"], own["coordinate"]) for own in found["points"]] == [
        (8, 7, 1.6),
        (8, 7, 1.1),
    ]
    assert found["converged"] and found["points"][1]["gap"] == pytest.approx(exact[1] - exact[0], abs=1e-5)
    here("report", tmp_path / "out")
    assert (tmp_path / "out" / "report" / "scan.png").exists()


def test_a_window_follows_its_orbitals_where_their_order_changes(tmp_path):
    """The bonding σ orbital of HF lies below the π pair at first, and above it later."""
    scan(tmp_path, "active = [2, 5]", diatomic("F", "H", (0.9, 1.3, 1.8)))
    found = json.loads((tmp_path / "out" / "scan.json").read_text())
    exact = mcscf.CASCI(field_of("F 0 0 0; H 0 0 1.8"), 2, 2).kernel()[0]
    assert found["converged"] and found["points"][2]["lanczos"]["energy"] == pytest.approx(exact, abs=1e-6)


def test_a_point_goes_on_from_the_network_of_the_one_before(tmp_path):
    frames = diatomic("F", "H", (1.3, 1.32))
    scan(tmp_path, "active = 4\nelectrons = 4", frames, "--set", "optimizer.steps=30")
    first, second = (
        np.genfromtxt(own, delimiter=",", names=True) for own in sorted(tmp_path.glob("out/*/history.csv"))
    )
    assert second["variance"][0] < first["variance"][0] / 5


def test_orbitals_are_compared_after_the_molecules_are_turned_alike():
    one = field_of("O 0 0 0; H 0 0.76 0.59; H 0 -0.8 0.6")
    places = Rotation.random(random_state=2).apply(one.mol.atom_coords("angstrom")) + 3
    other = field_of(list(zip(one.mol.elements, places, strict=True)))
    first = Placed(one.mol, one.mo_coeff[:, [2, 4]])
    assert least_overlap(first, Placed(other.mol, other.mo_coeff[:, [2, 4]])) == pytest.approx(1, abs=1e-5)
    assert least_overlap(first, Placed(other.mol, other.mo_coeff[:, [2, 3]])) < 1e-3


def test_frames_are_read_as_programs_write_them(tmp_path):
    text = "\n2\n\nH 0 0 0\nH 0 0 1\n>\n 2\n2\nH 0 0 0 0.1\nH 0 0 2.0 0.1\n\n2\nlast\n1 0 0 0\n1 0 0 3\n"
    (tmp_path / "a.xyz").write_text(text.replace("0 0 0 0.1", "0.0 0.0 0.0 0.1").replace("0 0 2.0", "0.0 0.0 2.0"))
    frames = read_frames(tmp_path / "a.xyz")
    assert [(own.title, own.atoms[1]) for own in frames] == [
        (title, ("H", (0, 0, length))) for length, title in enumerate(("", "2", "last"), 1)
    ]


@pytest.mark.parametrize(
    "system, frames, cause",
    [
        ("", diatomic("H", "H", [1]) + diatomic("H", "Li", [1]), "line 5: this frame has the atoms H Li"),
        ('atoms = "F 0 0 0; H 0 0 1"', diatomic("H", "F", [1]), "line 1: this frame has the atoms H F"),
        ("", diatomic("H", "H", [1, 2])[:-8], "line 5: promises 2 atoms"),
        ("", diatomic("H", "H", [1, "x"]), "line 8: expected an element"),
        ("active = [0, 9]", diatomic("H", "H", [1]), "from 0 to 3"),
        ("", "", "starts with the number of atoms"),
    ],
)
def test_bad_input_is_refused_before_any_work(system, frames, cause, tmp_path):
    assert cause in scan(tmp_path, system, frames, status=2).output
    assert not (tmp_path / "out").exists()
