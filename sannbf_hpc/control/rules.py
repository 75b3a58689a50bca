"""Which rules a stage has, and their order."""

from sannbf_hpc.control.average import Average, Lingering
from sannbf_hpc.control.boost import Boost
from sannbf_hpc.control.damping import Damping
from sannbf_hpc.control.draws import ControlTrial, Draws
from sannbf_hpc.control.exponent import Exponent
from sannbf_hpc.control.locality import Locality
from sannbf_hpc.control.momentum import Momentum
from sannbf_hpc.control.moves import Moves
from sannbf_hpc.control.novelty import Novelty
from sannbf_hpc.control.pair_freedom import PairFreedom
from sannbf_hpc.control.signal import Signal
from sannbf_hpc.control.stride import LongStride, ShortStride, Stride
from sannbf_hpc.control.trust_region import TrustRegion
from sannbf_hpc.control.whitening import Whitening
from sannbf_hpc.optimize.controls import Rule
from sannbf_hpc.settings.choices import Choices


def rules_of(choices: Choices) -> tuple[Rule, ...]:
    optimizer = choices.optimizer
    has_chains = not choices.sampler.is_exact
    is_spring = optimizer.rule == "spring"
    adapts = not optimizer.damping.is_fixed
    groups: list[tuple[bool, list[type[Rule]]]] = [
        (has_chains and is_spring, [Novelty, Damping, Momentum, Whitening, Locality]),
        (is_spring, [Signal, PairFreedom]),
        (adapts, [LongStride, Stride, Boost, TrustRegion, ShortStride]),
        (True, [Draws]),
        (has_chains, [Exponent, Moves]),
        (True, [ControlTrial]),
        (optimizer.average, [Lingering, Average]),
    ]
    rules = [rule for applies, own in groups if applies for rule in own]
    return tuple(rule(choices) for rule in rules if rule.name not in optimizer.without)
