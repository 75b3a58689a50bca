"""The rules that act within a step, in their order. `growth` and `projection` act between steps."""

from sannbf_hpc.control.average import Average
from sannbf_hpc.control.confidence import Confidence
from sannbf_hpc.control.damping import Damping
from sannbf_hpc.control.draws import DrawCount
from sannbf_hpc.control.exponent import Exponent
from sannbf_hpc.control.locality import Locality
from sannbf_hpc.control.momentum import Momentum
from sannbf_hpc.control.moves import MoveCount
from sannbf_hpc.control.novelty import Novelty
from sannbf_hpc.control.pair_freedom import PairFreedom
from sannbf_hpc.control.step_size import StepSize
from sannbf_hpc.control.whitening import Whitening
from sannbf_hpc.optimize.controls import Rule
from sannbf_hpc.settings.choices import Choices

STEP_RULES = (Damping, StepSize, Momentum, Whitening, Locality, PairFreedom, DrawCount, Exponent, MoveCount, Average)


def rules_of(choices: Choices) -> tuple[Rule, ...]:
    """Return those that the choices have switched on, after the measurements that they share."""
    rules = tuple(rule(choices) for rule in STEP_RULES if rule.name in choices.rules)
    is_measured = choices.optimizer.rule == "spring" and not choices.sampler.is_exact
    return (Novelty(choices), Confidence(choices), *rules) if is_measured else rules
