"""The work before the first step."""

import json
import os
import signal
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pytest

import sannbf_hpc
from sannbf_hpc.campaign import planning
from sannbf_hpc.campaign.keeper import Keeper
from sannbf_hpc.campaign.plan import stored_plan
from sannbf_hpc.campaign.supervisor import Supervisor
from sannbf_hpc.ci import coupled_cluster, survey
from sannbf_hpc.ci.coupled_cluster import cluster_amplitudes
from sannbf_hpc.ci.selected import SelectedCI
from sannbf_hpc.ci.sizes import BYTES_PER_ELEMENT
from sannbf_hpc.cli import progress
from sannbf_hpc.errors import Interrupted
from sannbf_hpc.hamiltonian import orbitals
from sannbf_hpc.hamiltonian.fock import Fock
from sannbf_hpc.hamiltonian.mean_field_search import lowest_mean_field
from sannbf_hpc.hamiltonian.particle_hole import particle_hole_spaces
from sannbf_hpc.parallel import World
from sannbf_hpc.pieces import Allowance, Pieces
from sannbf_hpc.settings.files import settings_without_system
from sannbf_hpc.solver import preparation, sharing
from sannbf_hpc.solver.defaults import resolved
from sannbf_hpc.solver.listener import Listener, Status
from sannbf_hpc.starts import candidates
from sannbf_hpc.starts.candidates import starts_of
from sannbf_hpc.store.files import read_record
from sannbf_hpc.store.folder import RunFolder
from sannbf_hpc.store.races import fits_from
from tests.campaign.test_run import outcome
from tests.systems import MPIEXEC, chain, hubbard_ring, write_campaign, write_fcidump

KEYS = {
    "sampler.method": "metropolis", "sampler.walkers": 32, "sampler.burn_in": 10, "ansatz.hidden": 12,
    "optimizer.steps": 2, "estimate.samples": 64, "estimate.lanczos": False, "ansatz.symmetrize": False,
}  # fmt: skip


def test_a_run_that_is_stopped_after_each_piece_makes_none_twice_and_ends_as_an_unbroken_one(tmp_path, monkeypatch):
    campaign, saved, real = write_campaign(tmp_path / "c.toml", 8), [], Keeper.save_piece
    sannbf_hpc.run(campaign, tmp_path / "whole", KEYS)

    def save_and_stop(self, stage, name, piece):
        real(self, stage, name, piece)
        saved.append((stage, name))
        raise Interrupted("")

    monkeypatch.setattr(Keeper, "save_piece", save_and_stop)
    for _ in range(12):
        try:
            sannbf_hpc.run(campaign, tmp_path / "broken", KEYS)
        except Interrupted:
            assert list((tmp_path / "broken").glob("stages/*/pieces/*.h5"))
    assert len(saved) == len(set(saved)) and {stage for stage, _ in saved} >= {"integrals", "fit"}
    assert outcome(tmp_path / "broken") == outcome(tmp_path / "whole")
    assert not list((tmp_path / "broken").glob("stages/*/pieces"))


ON_TWO_RANKS = """
import math
from sannbf_hpc.errors import Interrupted
from sannbf_hpc.parallel import World
from sannbf_hpc.solver.listener import Listener
from sannbf_hpc.solver.sharing import SharedPieces

def stopped(_):
    raise Interrupted("on one rank")

world, listener, saved = World.launched(), Listener(), []
listener.save_piece = lambda stage, name, piece: saved.append(name)
pieces = SharedPieces(world, listener, "test", math.inf, math.inf)
assert pieces.made(dict.fromkeys("abc", lambda _: world.rank)) == [0, 1, 0]
try:
    pieces.made({"d": stopped, "e": lambda _: 1})
except Interrupted:
    print("".join(saved), end="", flush=True)
"""


def test_two_ranks_take_the_pieces_in_turn_and_save_what_one_has_made_when_the_other_is_stopped():
    done = subprocess.run([MPIEXEC, "-n", "2", sys.executable, "-c", ON_TWO_RANKS], capture_output=True, text=True)
    assert done.stdout == 2 * "abce", done.stderr


def uneven_ring():
    """It has a rival start for each place of its hole."""
    hamiltonian = hubbard_ring(10, 9, 4.0)
    hamiltonian.one_body[:] *= 1 + 0.05 * np.add.outer(*[np.random.default_rng(0).normal(size=10)] * 2)
    return hamiltonian


def test_what_idle_ranks_make_in_advance_does_not_change_the_starts():
    """A transformer has no sums of determinants, so coupled cluster ranks its starts."""
    hamiltonian = uneven_ring()
    choices = resolved(settings_without_system({"ansatz.network": "transformer"}), hamiltonian.sector).ansatz
    many, lowest = Pieces(), [lowest_mean_field(hamiltonian)]
    many.ranks = 8
    one, other = (
        [own.energy for own in starts_of(hamiltonian, lowest, [], choices, each).ranked] for each in (Pieces(), many)
    )
    assert one == other and len(one) > 1


def test_a_long_piece_gets_a_line_in_the_log_and_a_short_one_none(capsys, monkeypatch):
    lines = progress.Lines()
    lines.update(Status("starts", 0, None, None, False, {}, "CCSD 1"))
    monkeypatch.setattr(progress, "_SHORT_PIECE", 0)
    short = lines._waiting
    lines.update(Status("starts", 1, None, None, False, {}, "CCSD 2"))
    short.join()
    lines._waiting.join()
    assert capsys.readouterr().err == "starts: CCSD 2…\n"


@pytest.mark.parametrize("cause", ["SIGTERM", "the time budget"])
def test_a_signal_or_the_wall_time_ends_a_piece_that_never_asks(cause, tmp_path, monkeypatch):
    def endless(*_):
        if cause == "SIGTERM":
            os.kill(os.getpid(), signal.SIGTERM)
        for _ in range(3000):
            time.sleep(0.01)
        raise AssertionError("It was not abandoned")

    monkeypatch.setattr("sannbf_hpc.campaign.supervisor._GRACE", 0.01)
    monkeypatch.setattr(preparation, "MeanFieldSearch", endless)
    keys = KEYS | ({} if cause == "SIGTERM" else {"checkpoint.walltime": 0.01})
    with pytest.raises(Interrupted, match=f"Stopped by {cause}"):
        sannbf_hpc.run(write_campaign(tmp_path / "c.toml"), tmp_path / "out", keys)
    assert [path.name for path in tmp_path.glob("out/stages/*/pieces/*")] == ["integrals.h5"]


def test_work_that_has_ended_is_not_abandoned_later():
    supervisor = Supervisor(World(), 0.01)
    with supervisor.catching_signals():
        with supervisor.abandoning(True):
            pass
        os.kill(os.getpid(), signal.SIGTERM)
        assert supervisor.poll(1e9).interruption is not None


def test_the_pieces_of_a_run_end_at_a_quarter_of_its_budget():
    listener = Listener()
    listener.seconds_spent = lambda: 100.0
    pieces = sharing.SharedPieces(World(), listener, "test", 1000.0, 7.0)
    [left] = pieces.made({"a": lambda own: (own.end - time.monotonic(), own.memory, own.is_over(140))})
    assert left == (pytest.approx(150, abs=5), 7.0, False) and not pieces.is_cut_short()
    assert pieces.made({"a": None, "b": lambda own: own.is_over(151)}) == [left, True] and pieces.is_cut_short("b")


@pytest.mark.parametrize("method, is_in_doubt", [("metropolis", True), ("exact", False)])
def test_a_search_without_time_is_a_warning_unless_the_energy_is_exact(method, is_in_doubt, tmp_path, monkeypatch):
    monkeypatch.setattr(sharing, "_LEAST_SECONDS", 0.0)
    monkeypatch.setattr(sharing, "_SHARE", 0.0)
    keys = {"sampler.method": method, "optimizer.minutes": 10, "optimizer.steps": 2, "estimate.samples": 64}
    sannbf_hpc.run(write_fcidump(tmp_path / "FCIDUMP", hubbard_ring(8, 7)), tmp_path / "out", keys)
    result = json.loads((tmp_path / "out" / "result.json").read_text())
    assert any("was cut short" in warning for warning in result["warnings"]) == is_in_doubt
    assert result["checked"]["by"] == ("none" if is_in_doubt else "exact")


@pytest.mark.parametrize(
    "spent, seconds, left",
    [(0, 10, 230), (0, 100, 150), (0, 200, 50), (100, 200, 150)],
    ids=["two rounds of two", "half of the time", "one that needs more", "none fits"],
)
def test_pieces_leave_time_for_those_of_a_later_stage(spent, seconds, left):
    listener = Listener()
    listener.seconds_spent = lambda: spent
    pieces = sharing.SharedPieces(World(), listener, "test", 1000.0, 7.0)
    pieces.ranks = 2
    pieces.leave_time_for(4, seconds)
    assert pieces.made({"a": lambda own: own.end - time.monotonic()}) == [pytest.approx(left, abs=2)]


def test_the_ranking_of_many_starts_leaves_time_for_fits_and_only_the_fitted_ones_race(tmp_path, monkeypatch):
    """As in a large system, each coupled cluster takes 90 of the 600 seconds that there are before the first step."""
    spent = [0.0]

    def slow(*given):
        amplitudes = cluster_amplitudes(*given)
        spent[0] += 90 * (amplitudes is not None)
        return amplitudes

    for module in (candidates, preparation):
        monkeypatch.setattr(module, "cluster_amplitudes", slow)
    for module in (coupled_cluster, preparation):
        monkeypatch.setattr(module, "least_cluster_seconds", lambda _: 60)
    for name in ("_ALWAYS_VARIED", "_MOST_VARIED"):
        monkeypatch.setattr(candidates, name, 0)
    monkeypatch.setattr(Keeper, "seconds_spent", lambda _: spent[0])
    keys = KEYS | {"optimizer.minutes": 40, "optimizer.steps": 12}
    result = sannbf_hpc.run(write_fcidump(tmp_path / "FCIDUMP", uneven_ring()), tmp_path / "out", keys).result
    fits = fits_from(read_record(next(tmp_path.glob("out/stages/fit-*/fits.h5"))))
    assert len(fits) == 2 and None not in fits
    assert [start["method"] for start in result["starts"]] == 4 * ["CCSD"]
    assert [start["steps"] for start in result["starts"]] == [12, 12, 0, 0]
    assert any("was cut short" in warning for warning in result["warnings"])


def test_coupled_cluster_gives_what_it_has_at_the_end_of_its_time_and_nothing_without_memory():
    hamiltonian = chain(8)
    spaces = particle_hole_spaces(hamiltonian, lowest_mean_field(hamiltonian))
    assert cluster_amplitudes(hamiltonian, spaces, Allowance(memory=1e4)) is None
    assert cluster_amplitudes(hamiltonian, spaces, Allowance(end=0.0)) is None
    short, answers = Allowance(), iter([False, False, True])
    short.is_over = lambda *_: next(answers)
    energies = [cluster_amplitudes(hamiltonian, spaces, own).correlation_energy for own in (short, Allowance())]
    assert 0.7 < energies[0] / energies[1] < 0.99


def test_the_selected_ci_keeps_within_its_memory(monkeypatch):
    hamiltonian, made, real = chain(10, orbitals="canonical"), [], SelectedCI.states
    monkeypatch.setattr(SelectedCI, "states", lambda *given: made.append(real(*given)) or made[-1])
    given = Fock(hamiltonian), lowest_mean_field(hamiltonian), "numba", False
    most = []
    for elements in (1e9, 2e5):
        made.clear()
        assert survey.survey_states(*given, Allowance(memory=elements * BYTES_PER_ELEMENT)).energies is not None
        most.append(max(own.elements for own in made))
    assert most[1] <= 2e5 < most[0]


def test_the_fit_is_a_stage_without_gpus_that_changes_no_later_label(tmp_path, monkeypatch):
    campaign = write_campaign(tmp_path / "c.toml", 8)
    sannbf_hpc.run(campaign, tmp_path / "new", KEYS)
    plan = stored_plan(RunFolder(tmp_path / "new"))
    assert not plan["fit"].work.samples and "fit" in plan["optimize1"].work.needs

    def without_fit(*given, real=planning.stages_of):
        stages = [stage for stage in real(*given) if stage.name != "fit"]
        return [replace(stage, needs=tuple(own for own in stage.needs if own != "fit")) for stage in stages]

    monkeypatch.setattr(planning, "stages_of", without_fit)
    sannbf_hpc.run(campaign, tmp_path / "old", KEYS)
    assert stored_plan(RunFolder(tmp_path / "old"))["optimize1"].label == plan["optimize1"].label
    assert outcome(tmp_path / "old") == outcome(tmp_path / "new")


def test_the_sketch_of_many_integrals_gives_their_factors(monkeypatch):
    hamiltonian = chain(20, orbitals="lowdin")
    monkeypatch.setattr(orbitals, "_MOST_DIAGONALIZED", 0)
    strengths, factors = orbitals.low_rank_factors(hamiltonian)
    packed = factors[np.tril_indices(20)]
    np.testing.assert_allclose(packed * strengths @ packed.T, hamiltonian.two_body, atol=1e-3)
