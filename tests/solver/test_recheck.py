import numpy as np
import pytest

from sannbf_hpc.ci.survey import Survey
from sannbf_hpc.hamiltonian.active_space import ActiveSpace
from sannbf_hpc.hamiltonian.arrays import hamiltonian_from_arrays
from sannbf_hpc.hamiltonian.mean_field_search import lowest_mean_field
from sannbf_hpc.solver.recheck import rechecked
from sannbf_hpc.solver.values import Prepared


def two_wells(level):
    """Each binds a pair, so that both pairs' mean fields are minima."""
    two_body = np.zeros((2,) * 4)
    two_body[0, 0, 1, 1] = two_body[1, 1, 0, 0] = 1.0
    return hamiltonian_from_arrays(np.diag([0, level]), two_body, 2, 0, 0.0)


@pytest.mark.parametrize("level, is_suspected", [(0.05, False), (-0.05, True)])
def test_without_a_selected_ci_a_warm_start_is_suspected_if_another_mean_field_lies_lower(
    level, is_suspected, monkeypatch
):
    monkeypatch.setattr("sannbf_hpc.solver.recheck.survey_states", lambda *_: Survey())
    before = two_wells(0.1)
    earlier = Prepared(ActiveSpace(before), lowest_mean_field(before))
    assert rechecked(two_wells(level), earlier, 1, "numba").suspects([]) == is_suspected
