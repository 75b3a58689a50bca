"""How many moves a walker makes in a step."""

from dataclasses import replace

from sannbf_hpc.control.novelty import novelty_of
from sannbf_hpc.estimators.work import Work
from sannbf_hpc.optimize.controls import Controls, Rule
from sannbf_hpc.optimize.observation import Observation

_FEWEST_ACCEPTED = 2.5  # moves of a walker
_FOR_NEW_ENERGIES = 0.75  # accepted moves of each particle: a local energy has then lost nine tenths of its memory
_FOR_NEW_GRADIENTS = 1.5  # the same at a novelty of 1: with fewer, the network learns its walkers by heart


class MoveCount(Rule):
    """Enough for each sample to be new, as long as the moves stay cheap beside the rest of the step."""

    name = "moves"

    def adapted(self, controls: Controls, seen: Observation) -> Controls:
        shard, _, acceptance = seen.draw
        acceptance = max(acceptance, 0.1)
        work = Work.of(seen.state)
        plan = controls.draws
        is_controlled = plan.control is not None
        rest_of_step = plan.count * work.draw(is_controlled) + work.besides_draws(0, shard.total, is_controlled)
        rest_of_step /= work.amplitude
        sweep = seen.state.shape.sector.particles / acceptance
        wanted = max(
            _FEWEST_ACCEPTED / acceptance,
            min(_FOR_NEW_ENERGIES * sweep, rest_of_step / 6),
            min(_FOR_NEW_GRADIENTS * novelty_of(controls) * sweep, rest_of_step / 2),
        )
        return replace(controls, walkers=replace(controls.walkers, thinning=wanted))
