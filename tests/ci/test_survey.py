"""The right state: the lowest of its spin, or the lowest of an irrep."""

import json

import numpy as np
import pytest
from pyscf import fci, gto, mcscf, scf
from pyscf.tools import fcidump

import sannbf_hpc
from sannbf_hpc.ci.survey import survey_states
from sannbf_hpc.hamiltonian.arrays import hamiltonian_from_arrays
from sannbf_hpc.hamiltonian.mean_field_search import MeanFieldSearch
from sannbf_hpc.hamiltonian.orbitals import rotated
from sannbf_hpc.hamiltonian.sources import open_source
from sannbf_hpc.settings import System
from tests.systems import apply_hamiltonian, electron_counts, full_two_body, random_hamiltonian

WATER = "O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59"
BERYLLIUM_HYDRIDE = "Be 0 0 0; H 0 1.275 2.75; H 0 -1.275 2.75"


def lowest_of_its_spin(hamiltonian):
    """By dense diagonalization, which no start can trap."""
    sector = hamiltonian.sector
    units = np.eye(sector.dimension).reshape(
        sector.dimension, fci.cistring.num_strings(sector.orbitals, sector.n_alpha), -1
    )
    spin = [fci.spin_op.contract_ss(unit, sector.orbitals, electron_counts(sector)).ravel() for unit in units]
    energy = [apply_hamiltonian(hamiltonian, unit).ravel() for unit in units]
    return np.linalg.eigvalsh(np.array(energy) + 50 * np.array(spin))[0] - 50 * sector.spin_squared


def survey_of(hamiltonian, backend="numba"):
    search = MeanFieldSearch(hamiltonian)
    return survey_states(search.fock_of, search.lowest(), backend)


@pytest.mark.parametrize(
    "sizes", [(2, 1, 1), (4, 2, 2), (5, 3, 1), (6, 5, 4), (7, 2, 1), (7, 5, 0), (7, 3, 3)], ids=str
)
def test_the_selected_ci_of_a_small_space_is_exact(sizes, backend):
    hamiltonian = random_hamiltonian(*sizes)
    assert survey_of(hamiltonian, backend).energies.variational == pytest.approx(
        lowest_of_its_spin(hamiltonian), abs=1e-5
    )


@pytest.mark.parametrize("method", ["exact", "metropolis"])
def test_a_mean_field_of_another_symmetry_does_not_trap_the_run_in_any_orbitals(method, tmp_path):
    system = System(atoms=BERYLLIUM_HYDRIDE, unit="bohr", frozen=1)
    hamiltonian = open_source(system).build().hamiltonian
    hamiltonian = rotated(hamiltonian, np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0])
    assert survey_of(hamiltonian).start is not None
    settings = {"sampler": {"method": method, "walkers": 256}, "estimate.samples": 8192}
    arrays = hamiltonian.one_body, hamiltonian.two_body, 4, tmp_path, 0, hamiltonian.core_energy
    run = sannbf_hpc.run_arrays(*arrays, settings)
    assert run.energy == pytest.approx(lowest_of_its_spin(hamiltonian), abs=8e-4) and run.result["converged"]


@pytest.mark.parametrize("name", ["state_bn", "state_beh2"])
def test_real_cases_of_an_excited_mean_field(name, data, tmp_path):
    expected = json.loads((data / "cases" / "expected.json").read_text())[f"{name}.toml"]
    run = sannbf_hpc.run(data / "cases" / f"{name}.toml", tmp_path)
    assert run.energy == pytest.approx(expected["energy"], abs=1.6e-3) and run.result["converged"]


def test_two_close_states_are_told_of():
    hopping, repulsion = np.diag([0.0, 3e-4, 1.0]), np.zeros((3,) * 4)
    hamiltonian = hamiltonian_from_arrays(hopping, repulsion, 1, 1, 0.0)
    assert "0.3 ± 0.0 mHa above" in survey_of(hamiltonian).notes[0]


@pytest.fixture(scope="module")
def water():
    return scf.RHF(gto.M(atom=WATER, symmetry=True, verbose=0)).run(conv_tol=1e-12)


def casci_energy(field, irrep):
    calculation = mcscf.CASCI(field, 6, 8).fix_spin_(0.5, 0)
    calculation.fcisolver.wfnsym = irrep
    return calculation.kernel()[0]


@pytest.mark.parametrize("irrep, method", [("b1", "exact"), ("A2", "metropolis"), (None, "exact")])
def test_a_molecule_has_the_irrep_that_is_asked_for_or_names_the_one_found(irrep, method, water, tmp_path):
    (tmp_path / "c.toml").write_text(f'[system]\natoms = "{WATER}"\nfrozen = 1')
    settings = {"system.irrep": irrep, "sampler": {"method": method, "walkers": 256}, "estimate.samples": 8192}
    run = sannbf_hpc.run(tmp_path / "c.toml", tmp_path / "out", settings)
    name = (irrep or "A1").upper()
    assert run.energy == pytest.approx(casci_energy(water, name), abs=2e-4 + 4 * run.energy_error)
    assert run.result["irrep"] == name and run.result["converged"]
    assert run.measure(["rdm1"])["rdm1"][0].trace() == pytest.approx(8, abs=1e-4)


@pytest.mark.parametrize("as_molpro", [True, False])
def test_a_files_labels_are_read_in_either_numbering_and_checked_only_for_an_irrep(as_molpro, water, tmp_path):
    b1 = 2  # in both
    path = tmp_path / "FCIDUMP"
    fcidump.from_scf(water, str(path), molpro_orbsym=as_molpro)
    text = path.read_text().replace("ISYM=1", f"ISYM={b1}")
    path.write_text(text)
    settings = {"system.frozen": 1, "optimizer.steps": 60}
    run = sannbf_hpc.run(path, tmp_path / "b1", settings | {"system.irrep": b1})
    assert run.energy == pytest.approx(casci_energy(water, "B1"), abs=2e-4) and run.result["irrep"] == b1
    result = sannbf_hpc.run(path, tmp_path / "lowest", settings).result
    assert result["irrep"] == int(as_molpro) and any(f"ISYM={b1}" in note for note in result["notes"])

    path.write_text(text.replace(f"ORBSYM={int(as_molpro)}", "ORBSYM=3"))
    assert open_source(System(fcidump=str(path))).build().symmetry is None
    with pytest.raises(sannbf_hpc.InputError, match="does not fit the integrals"):
        open_source(System(fcidump=str(path), irrep=b1))


def test_singlet_oxygen_is_no_false_alarm_and_gets_a_hint_unless_its_spin_was_set(tmp_path):
    (tmp_path / "c.toml").write_text('[system]\natoms = "O 0 0 0; O 0 0 1.21"\nfrozen = 4')
    exact = lowest_of_its_spin(open_source(System(atoms="O 0 0 0; O 0 0 1.21", frozen=4)).build().hamiltonian)
    for out, settings in (("assumed", {}), ("set", {"system.spin": 0})):
        result = sannbf_hpc.run(tmp_path / "c.toml", tmp_path / out, settings).result
        assert result["converged"] and result["energy"] == pytest.approx(exact, abs=2e-4)
        assert any("`system.spin` = 2" in note for note in result["notes"]) == (out == "assumed")


def test_a_run_in_orbitals_of_the_solvers_choice_reports_in_the_inputs(tmp_path, monkeypatch):
    monkeypatch.setattr("sannbf_hpc.solver.defaults.LARGEST_SUMMED_SPACE", 10)
    hamiltonian = (
        open_source(System(atoms="H 0 0 0; H 0 0 1.5; H 0 0 3; H 0 0 4.5", orbitals="canonical")).build().hamiltonian
    )
    keys = {"sampler": {"method": "metropolis", "walkers": 256}, "estimate.samples": 16384, "optimizer.steps": 100}
    run = sannbf_hpc.run_arrays(hamiltonian.one_body, full_two_body(hamiltonian), 4, tmp_path, settings=keys)
    vector = fci.direct_spin1.kernel(hamiltonian.one_body, hamiltonian.two_body, 4, (2, 2))[1]
    np.testing.assert_allclose(
        run.measure(["rdm1"])["rdm1"][0], fci.direct_spin1.make_rdm1(vector, 4, (2, 2)), atol=0.03
    )
    alpha = [[int(p in filled) for p in range(4)] for filled in fci.cistring.gen_occslst(range(4), 2)]
    with pytest.warns(UserWarning, match="Run.rotation"):
        sign, log = run.amplitudes(np.repeat(alpha, 6, axis=0), np.tile(alpha, (6, 1)))
    found = fci.addons.transform_ci((sign * np.exp(log)).reshape(6, 6), (2, 2), run.rotation.T)
    assert abs(np.vdot(found, vector)) > 0.995 * np.linalg.norm(found)
