"""What the adaptive rules may change in a step, what a rule is, and the row that a step leaves in the history."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

from sannbf_hpc.estimators.history import StepRecord
from sannbf_hpc.estimators.local_energy import DrawPlan
from sannbf_hpc.estimators.spin import local_spin_squared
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
        pair_freedom: For the next step: how freely the pair rows move, next to the other outputs.
        kept: The rules' own numbers, by name. They pass from step to step, and into the checkpoint.
    """

    rate: float
    damping: float
    momentum: float
    whitening: float
    draws: DrawPlan
    walkers: Walkers
    pair_freedom: float
    kept: Mapping[str, float]
    locality: float = 0.0
    averaging: float = 1.0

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


def step_record(seen: Observation, controls: Controls, rules: Sequence[Rule], spin_every: int) -> StepRecord:
    """Return a step's row of the history, with ⟨S²⟩ measured at every so-manyth step."""
    shard, walkers, acceptance = seen.draw
    state = seen.state
    s2 = s2_error = math.nan
    if spin_every and (seen.number - 1) % spin_every == 0:
        batch = shard.configurations, shard.amplitudes
        s2, s2_error = shard.mean_and_error(
            local_spin_squared(state, state.shape.sector, *batch, state.kernels.workspace)
        )
    return StepRecord(
        energy=seen.moments.energy,
        variance=seen.moments.variance,
        acceptance=acceptance,
        distinct=shard.total,
        exponent=walkers.exponent,
        rate=controls.rate,
        s2=s2,
        s2_error=s2_error,
        noise=seen.noise.in_use,
        gap=seen.moments.gap,
        damping=controls.damping,
        draws=round(seen.draws.count),
        control=seen.draws.control or math.nan,
        walkers=shard.walkers,
        hidden=state.shape.hidden,
        change=seen.last_direction.change,
        signal=seen.last_direction.signal,
        pair_freedom=controls.pair_freedom if state.shape.pair_rows else math.nan,
        images=state.images,
        moves=round(walkers.thinning),
        momentum=controls.momentum,
        whitening=controls.whitening,
        leaps=controls.kept.get("leaps", 0),
        of_rules={name: controls.kept[name] for rule in rules for name in rule.columns},
    )
