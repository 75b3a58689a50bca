import numpy as np

from sannbf_hpc.estimators.history import StepRecord
from sannbf_hpc.starts.judging import leader_of, standing_of, survivors_of


def standing(final, first, steps=48):
    """Of a start whose error falls from `first` as the inverse of the steps, with the variance that goes with it."""
    errors = first / np.arange(1, steps + 1)
    noise = 1e-4 * np.random.default_rng(0).normal(size=steps)
    return standing_of([StepRecord(final + own + e, own, gap=1.0) for own, e in zip(errors, noise, strict=True)])


def test_a_start_stays_while_it_may_catch_up_and_goes_once_it_cannot():
    quick, slow, high = (0.0, 0.02), (-0.005, 0.4), (0.02, 0.02)
    early = {number: standing(*own) for number, own in enumerate((quick, slow, high))}
    assert early[1].energy > early[0].energy + 3e-3 and survivors_of(early, False) == [0, 1]
    late = {number: standing(*own, 192) for number, own in enumerate((quick, slow))}
    assert leader_of(late) == 1 and survivors_of(late, False) == [1]


def test_too_few_steps_decide_nothing():
    standings = {0: standing(1.0, 0.1, 5), 1: standing(0.0, 0.1, 5)}
    assert leader_of(standings) == 0 and survivors_of(standings, False) == [0, 1]


def test_a_start_stays_while_its_state_is_known_to_lie_below_the_leader():
    leader, slow = standing(0.0, 0.2), standing(0.02, 0.2)
    assert survivors_of({0: leader, 1: slow}, False) == [0]
    assert survivors_of({0: leader, 1: slow._replace(bound=leader.energy - 2e-3)}, False) == [0, 1]


def test_a_start_leads_once_it_is_known_to_lie_below_all_that_another_promises():
    quick, slow = standing(0.0, 0.02), standing(0.02, 0.2)
    assert leader_of({0: quick, 1: slow._replace(bound=0.005)}) == 0
    assert leader_of({0: quick, 1: slow._replace(bound=-0.005)}) == 1
