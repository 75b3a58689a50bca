"""Geometries as other programs write them."""

import json

import numpy as np
import pytest

from sannbf_hpc.errors import InputError
from sannbf_hpc.hamiltonian.geometry import read_geometry
from sannbf_hpc.hamiltonian.sources import open_source
from sannbf_hpc.settings.files import load_settings
from tests.systems import ground_state

LITHIUM, HYDROGEN = "0.1 0.2 0.0", "0.5 0.9 1.4"


def from_file(folder, *lines, comment=""):
    (folder / "g.xyz").write_text("\n".join([str(len(lines)), comment, *lines]))
    return read_geometry(str(folder / "g.xyz"))


@pytest.mark.parametrize(
    "first, second, comment",
    [
        ("Li 3.0 {}", "H 1.0 {}", ""),
        ("Li 3 {}", "H 1 {}", ""),
        ("Li 6.941 {}", "H 1.008 {}", ""),
        ("Li -1 {}", "H 0 {}", ""),
        ("Li 0 {}", "H 0 {}", ""),
        ("Li -1 {}", "H {}", ""),
        ("Li(Fragment=1) {}", "H(Iso=2, Fragment=2) {}", ""),
        ("Li(Fragment=1) 0 {} H", "H(Fragment=2) -1 {} L", ""),
        ("Li {} 0.35", "H {} -0.35", ""),
        ("Li {} 1", "H {} 2", ""),
        ("Li {} 0.01 0.02 0.03", "H {} -0.01 -0.02 -0.03", "Properties=species:S:1:pos:R:3:forces:R:3"),
        ("Li 0.35 a {}", "H -0.35 b {}", 'Lattice="9 0 0 0 9 0 0 0 9" Properties=species:S:1:q:R:1:tag:S:1:pos:R:3'),
    ],
)
def test_other_columns_leave_the_coordinates_as_they_are(first, second, comment, tmp_path):
    found = from_file(tmp_path, first.format(LITHIUM), second.format(HYDROGEN), comment=comment)
    assert found == [("Li", (0.1, 0.2, 0.0)), ("H", (0.5, 0.9, 1.4))]


@pytest.mark.parametrize("after", ["0.35", "0.01 0.02 0.03"])
def test_a_coordinate_of_zero_is_no_freeze_code(after, tmp_path):
    assert from_file(tmp_path, f"Li 0 0 0.1 {after}", f"H 0 0 1.7 {after}") == [("Li", (0, 0, 0.1)), ("H", (0, 0, 1.7))]


@pytest.mark.parametrize(
    "first, second",
    [("Li 1 {}", "H 2 {}"), ("Li 1 3 {}", "H 2 1 {}"), ("I 25.0 {}", "H 1.0 {}"), ("Li(Znuc=2.5) {}", "H {}")],
)
def test_columns_whose_meaning_is_not_plain_are_refused_with_the_line(first, second, tmp_path):
    with pytest.raises(InputError, match="g.xyz, line 3"):
        from_file(tmp_path, first.format(LITHIUM), second.format(HYDROGEN))


@pytest.mark.parametrize(
    "text",
    [
        "O; H 1 0.96; H 1 0.96 2 104.0",
        "O; H 1 r; H 1 R 2 a; r = 0.96; a=104",
        "O1\nH1 O1 r\nH2 O1 r H1 a\n\nVariables:\nr 0.96\nConstants:\na 104.",
        "O; X 1 1.0; H 1 0.96 2 52.0; H 1 0.96 2 52.0 3 -d 0; d = 180.0",
        "XX; O 1 2.0; H 2 0.96 1 128.0; H 2 0.96 1 128.0 3 180.0",
    ],
)
def test_z_matrices_with_dummy_atoms_variables_and_labels(text):
    elements, (oxygen, *hydrogens) = zip(*read_geometry(text), strict=True)
    one, other = np.subtract(hydrogens, oxygen)
    assert elements == ("O", "H", "H")
    np.testing.assert_allclose([one @ one, other @ other, one @ other], 0.96**2 * np.cos(np.radians([0, 0, 104])))


@pytest.mark.parametrize(
    "text, cause", [("H; H 1 r", "entry 2"), ("H; H 1 r; r=1; r=2", "two values"), ("X", "0 atoms")]
)
def test_a_z_matrix_that_is_not_whole_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        read_geometry(text)


def test_the_reported_inputs_give_their_exact_energies(data):
    for name, expected in json.loads((data / "reported" / "expected.json").read_text()).items():
        hamiltonian = open_source(load_settings(data / "reported" / name).system).build().hamiltonian
        assert ground_state(hamiltonian)[0] == pytest.approx(expected["energy"], abs=1e-6), name
