"""What PySCF does with its own solver, it does with ours."""

import copy
import io
from functools import cache

import numpy as np
import pytest
from pyscf import ao2mo, fci, gto, mcscf, mrpt, scf, solvent

import sannbf_hpc
from sannbf_hpc.pyscf import Solver, nevpt2

WATER = "O 0 0 0; H 0 0.8 0.6; H 0 -0.9 0.65"


@cache
def field_of(atoms=WATER, spin=0, symmetry=False):
    return scf.RHF(gto.M(atom=atoms, basis="6-31g", spin=spin, symmetry=symmetry, verbose=0)).run()


def both(method, field=None, space=(4, 4), **options):
    field = field or field_of()
    theirs, ours = (
        method(field, *space).fix_spin_(1.0, field.mol.spin * (field.mol.spin + 2) / 4),
        method(field, *space),
    )
    ours.fcisolver = Solver(field.mol, **options)
    return theirs, ours


def test_roots_their_transitions_and_their_coefficients():
    theirs, ours = both(mcscf.CASCI)
    for calculation in (theirs, ours):
        calculation.fcisolver.nroots = 3
        calculation.run()
    np.testing.assert_allclose(ours.e_tot, theirs.e_tot, atol=2e-5, rtol=0)
    assert ours.converged and ours.fcisolver.energy_error.shape == (3,)
    alone = both(mcscf.CASCI)[1].run().ci  # of another call
    expected = theirs.fcisolver.trans_rdm1(theirs.ci[0], theirs.ci[2], 4, (2, 2))
    for bra in (ours.ci[0], alone):
        found = ours.fcisolver.trans_rdm1(bra, ours.ci[2], 4, (2, 2))
        np.testing.assert_allclose(found * np.sign(np.vdot(found, expected)), expected, atol=3e-3)
    for root in range(3):
        found, expected = (own.fcisolver.large_ci(own.ci[root], 4, (2, 2), 0.2) for own in (ours, theirs))
        assert [row[1:] for row in found] == [row[1:] for row in expected]
        np.testing.assert_allclose(np.abs([row[0] for row in found]), np.abs([row[0] for row in expected]), atol=2e-3)
    for found, expected in zip(
        *(own.fcisolver.make_rdm12s(own.ci[1], 4, (2, 2)) for own in (ours, theirs)), strict=True
    ):
        np.testing.assert_allclose(found, expected, atol=3e-3)


@pytest.mark.parametrize(
    "kind", ["average", *(pytest.param(own, marks=pytest.mark.slow) for own in ("specific", "spins"))]
)
def test_casscf_over_several_states(kind, tmp_path):
    theirs, ours = both(mcscf.CASSCF)
    triplet = fci.direct_spin1.FCI().set(spin=2)
    for calculation, other in ((theirs, triplet), (ours, Solver(ours.mol, spin=2))):
        if kind == "spins":
            calculation.state_average_mix_([calculation.fcisolver, other], [0.5, 0.5])
        else:
            calculation.state_average_([0.6, 0.4]) if kind == "average" else calculation.state_specific_(1)
        calculation.run(chk_ci=True, chkfile=str(tmp_path / "chk"), natorb=True)
    assert ours.converged and ours.e_tot == pytest.approx(theirs.e_tot, abs=2e-5)
    if kind != "specific":
        np.testing.assert_allclose(ours.e_states, theirs.e_states, atol=2e-4, rtol=0)
    density = ours.fcisolver.make_rdm1(ours.ci, 4, (2, 2))
    np.testing.assert_allclose(density, np.diag(theirs.mo_occ[3:7]), atol=3e-3)
    ours.stdout = io.StringIO()
    ours.analyze(verbose=4)
    assert "Largest CI components" in ours.stdout.getvalue()
    np.testing.assert_allclose(ours.fcisolver.make_rdm1(ours.update().ci, 4, (2, 2)), density, atol=1e-9)


def test_a_sampled_state_has_the_same_densities_from_its_whole_vector_as_from_samples(monkeypatch):
    keys = {"sampler.method": "metropolis", "sampler.walkers": 128, "optimizer.steps": 20, "estimate.samples": 16384}
    ours = both(mcscf.CASCI, field_of("O 0 0 0; H 0 0 1", 1), (5, 7), settings=keys)[1].run()
    solver, space = ours.fcisolver, (5, (4, 3))
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0]
    found = []
    for largest in (10**6, 0):
        monkeypatch.setattr("sannbf_hpc.pyscf.solution.LARGEST_SUMMED_SPACE", largest)
        turned = solver.transform_ci_for_orbital_rotation(ours.ci, *space, turn)
        one_body, two_body = solver.make_rdm12s(turned, *space)
        found.append(np.concatenate([*one_body, *two_body, solver.make_rdm2(turned, *space)], axis=None))
    assert 1e-9 < np.abs(found[0] - found[1]).max() < 4 / 16384**0.5  # four standard errors of a unit variance


def test_gradients_nevpt2_and_a_restart_from_pyscfs_checkpoint(tmp_path):
    theirs, ours = both(mcscf.CASSCF)
    theirs.run(conv_tol=1e-9)
    ours.run(conv_tol=1e-9, chk_ci=True, chkfile=str(tmp_path / "chk"))
    np.testing.assert_allclose(ours.Gradients().kernel(), theirs.Gradients().kernel(), atol=1e-4)
    assert nevpt2(ours) == pytest.approx((mrpt.NEVPT(theirs).kernel(), 0), abs=1e-4)

    again = both(mcscf.CASSCF)[1].update_from_chk(ours.chkfile).run()
    assert again.e_tot == pytest.approx(ours.e_tot, abs=1e-7)
    assert again.ci.solution.steps == ours.ci.solution.steps  # it went on from the stored state


@pytest.mark.parametrize(
    "atoms, spin, space, method",
    [
        ("O 0 0 0; H 0 0 1", 1, (4, 5), "exact"),
        ("Li 0 0 0; H 0 0 2", 2, (3, 2), "exact"),
        ("O 0 0 0; H 0 0 1", 1, (4, 5), "metropolis"),
        pytest.param(WATER, 0, (4, 4), "metropolis", marks=pytest.mark.slow),
    ],
)
def test_nevpt2_equals_pyscfs(atoms, spin, space, method):
    keys = {"sampler.method": method, "sampler.walkers": 256, "estimate.samples": 8192} if method != "exact" else {}
    theirs, ours = (own.run() for own in both(mcscf.CASCI, field_of(atoms, spin), space, settings=keys))
    energy, error = nevpt2(ours, error=3e-4)
    assert abs(energy - mrpt.NEVPT(theirs).kernel()) < 1e-4 + 4 * error  # four standard errors
    assert (error == 0) == (method == "exact") and error <= 3e-4


def test_what_cannot_work_says_what_to_do_instead():
    ours = both(mcscf.CASSCF, space=(2, 2))[1]
    with pytest.raises(sannbf_hpc.InputError, match="has run"):
        nevpt2(ours)
    ours.run()
    for call, cause in (
        (lambda: mcscf.UCASCI(field_of().to_uhf(), 2, 2).set(fcisolver=Solver()).kernel(), "unrestricted"),
        (lambda: nevpt2(ours.copy().set(frozen=5)), "only the 4 core"),
        (lambda: ours.newton().kernel(), "mc.mc2step"),
        (lambda: mrpt.NEVPT(ours).kernel(), "sannbf_hpc.pyscf.nevpt2"),
        (lambda: nevpt2(ours, root=1), "1 state"),
        (lambda: ours.fcisolver.make_rdm1(np.ones((6, 6)), 4, 4), "not one state"),
        (lambda: both(mcscf.CASSCF)[1].state_average_([1.5, -0.5]).kernel(), "none below zero"),
        (lambda: both(mcscf.CASSCF)[1].state_average_([1 / 21] * 21).kernel(), "has only 20"),
    ):
        with pytest.raises(sannbf_hpc.InputError, match=cause):
            call()


def test_a_scanner_follows_the_lowest_state_through_a_crossing():
    molecules = [gto.M(atom=f"C 0 0 0; N 0 0 {length}", basis="6-31g", charge=1, verbose=0) for length in (1.1, 1.3)]
    scanner = mcscf.CASCI(scf.RHF(molecules[0]), 4, 6).set(fcisolver=Solver(molecules[0])).as_scanner()
    occupations = []
    for mol in molecules:
        energy = scanner(mol)
        exact = fci.addons.fix_spin(fci.direct_spin1.FCI(), 1.0, 0)
        one_body, core = scanner.get_h1eff()
        assert energy == pytest.approx(
            exact.kernel(one_body, scanner.get_h2eff(), 4, 6, ecore=core, nroots=4)[0][0], abs=1e-5
        )
        occupations.append(np.linalg.eigvalsh(scanner.fcisolver.make_rdm1(scanner.ci, 4, 6)))
    assert np.abs(occupations[0] - occupations[1]).max() > 0.4  # another state


@pytest.mark.parametrize(
    "atoms, spin, space, wfnsym",
    [("C 0 0 0; C 0 0 1.25", 0, (5, 4), "E2gx"), ("O 0 0 0; O 0 0 1.21", 2, (2, (1, 1)), "A1g")],
    ids=["Δ above Σ", "Σ above Δ"],
)
def test_wfnsym_tells_sigma_from_delta(atoms, spin, space, wfnsym):
    field = field_of(atoms, spin, True)
    theirs, ours = (mcscf.CASCI(field, *space) for _ in range(2))
    theirs.fix_spin_(1.0, 0)
    ours.fcisolver = Solver(field.mol)
    for calculation in (theirs, ours):
        calculation.fcisolver.wfnsym = wfnsym
        calculation.run()
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=2e-5) and ours.converged
    assert ours.ci.root > 0  # a lower state shares its irrep of D2h
    assert ours.run().e_tot == pytest.approx(theirs.e_tot, abs=2e-5)


@pytest.mark.slow
def test_wfnsym_tells_an_atoms_s_from_its_d():
    mol = gto.M(atom="C", basis="sto-3g", spin=2, symmetry=True, verbose=0)
    field = scf.RHF(mol).run()
    levels = mcscf.CASCI(field, 3, (1, 1)).set(fcisolver=fci.direct_spin0.FCI().set(nroots=6)).run().e_tot
    for wfnsym, energy in (("d+0", levels[0]), ("s+0", levels[5])):
        mc = mcscf.CASCI(field, 3, (1, 1)).set(fcisolver=Solver(mol).set(wfnsym=wfnsym))
        assert mc.run().e_tot == pytest.approx(energy, abs=2e-5)
    with pytest.raises(sannbf_hpc.InputError, match="0 have the angular momentum 4"):
        mcscf.CASCI(field, 3, (1, 1)).set(fcisolver=Solver(mol).set(wfnsym="g+0")).run()


def test_a_mix_of_spins_is_converged_only_if_each_is():
    field = field_of()
    for keys, is_converged in (({}, True), ({"optimizer.max_steps": 2, "estimate.lanczos": False}, False)):
        solvers = [Solver(field.mol, spin=0), Solver(field.mol, spin=2, settings=keys)]
        mc = mcscf.CASCI(field, 3, 4).state_average_mix(solvers, [0.5, 0.5]).run()
        assert mc.fcisolver.converged == mc.converged == is_converged == (not mc.fcisolver.warnings)
        assert mc.fcisolver.energy_error.shape == (2,)


@pytest.mark.parametrize("model", [solvent.PCM, solvent.ddCOSMO])
def test_casci_in_a_solvent(model):
    theirs, ours = (model(own).run() for own in both(mcscf.CASCI, space=(2, 2)))
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-5) and ours.converged


def test_mc_pdft_of_a_finished_casscf_and_the_refusal_of_l_pdft():
    mcpdft = pytest.importorskip("pyscf.mcpdft")
    field = field_of("Li 0 0 0; H 0 0 1.8")
    theirs, ours = (
        mcpdft.CASSCF(own.run(), "tPBE", 2, 2, grids_level=1).compute_pdft_energy_(dump_chk=False)[0]
        for own in both(mcscf.CASSCF, field, (2, 2))
    )
    assert ours == pytest.approx(theirs, abs=2e-5)
    mc = mcpdft.CASSCF(field, "tPBE", 2, 2, grids_level=1).set(fcisolver=Solver(field.mol))
    with pytest.raises(sannbf_hpc.InputError, match="L-PDFT .* use `mc.state_average"):
        mc.multi_state([0.5, 0.5], "lin").run()


def test_a_deep_copy_of_a_state_serves_both_solvers_at_the_callers_spin_projection():
    mc = both(mcscf.CASCI, space=(3, 4), spin=2)[1].run(natorb=True)
    copied = copy.deepcopy(mc.ci)
    expected = mc.fcisolver.make_rdm12s(mc.ci, 3, (2, 2))[1]
    for solver in (mc.fcisolver, fci.direct_spin1):
        np.testing.assert_allclose(solver.make_rdm12s(copied, 3, (2, 2))[1], expected, atol=1e-6)


@pytest.mark.parametrize("frozen", [1, [0, 12]])
def test_nevpt2_leaves_out_the_frozen_orbitals(frozen):
    """PySCF's is of the Hamiltonian without them, with the core's potential folded in."""
    field = field_of()
    size = 12 if frozen == 1 else 11
    valence = mcscf.CASCI(field, size, 8)
    model = scf.RHF(gto.M(verbose=0).set(nelectron=8, incore_anyway=True))
    model.get_hcore, model.get_ovlp = lambda *_: valence.get_h1eff()[0], lambda *_: np.eye(size)
    model._eri = ao2mo.restore(8, valence.get_h2eff(), size)
    model.mo_coeff, model.mo_occ = np.eye(size), field.mo_occ[1 : 1 + size]
    expected = mrpt.NEVPT(mcscf.CASCI(model, 2, 2).fix_spin_(1.0, 0).run()).kernel()
    ours = both(mcscf.CASCI, space=(2, 2))[1].set(frozen=frozen).run()
    assert nevpt2(ours)[0] == pytest.approx(expected, abs=2e-5)
