"""What the adaptive rules may change in a step, and what a rule is."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Self

from sannbf_hpc.estimators.local_energy import DrawPlan
from sannbf_hpc.optimize.observation import Observation
from sannbf_hpc.sampling.sampler import Walkers
from sannbf_hpc.settings.choices import Choices


@dataclass(frozen=True)
class Controls:
    """How a step is taken. What no rule changes is as the campaign has it.

    Attributes:
        rate: The learning rate.
        damping: MinSR's λ.
        momentum: SPRING's μ.
        whitening: Its strength, from 0 to 1.
        locality: The strength of the local metric, from 0 to 1.
        averaging: The weight of the new parameters in their running average.
        draws: For the next step's local energies.
        walkers: For the next step, with their exponent and their number of moves.
        kept: The rules' own numbers, by name. They pass from step to step, and into the checkpoint.
    """

    rate: float
    damping: float
    momentum: float
    whitening: float
    locality: float
    averaging: float
    draws: DrawPlan
    walkers: Walkers
    kept: Mapping[str, float]

    def keeping(self, **values: float) -> Self:
        return replace(self, kept={**self.kept, **values})


@dataclass(frozen=True)
class Rule:
    """An adaptive rule. It decides by counted work and never by the clock, so that a resumed run takes the same path.

    Attributes:
        name: By which it is switched on or off.
        columns: Those of its kept numbers that the history shows.
    """

    name: ClassVar[str]
    columns: ClassVar[tuple[str, ...]] = ()
    choices: Choices

    def adapted(self, controls: Controls, seen: Observation) -> Controls:
        """Return the controls with this rule's part of them set."""
        raise NotImplementedError
