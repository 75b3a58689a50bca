"""How many moves a walker makes in a step."""

from dataclasses import replace

from sannbf_hpc.ansatz.state import State
from sannbf_hpc.control.novelty import novelty_of
from sannbf_hpc.control.work import Work
from sannbf_hpc.estimators.local_energy import DrawPlan
from sannbf_hpc.optimize.controls import Controls, Rule
from sannbf_hpc.optimize.observation import Observation
from sannbf_hpc.sampling.sampler import Draw

_FEWEST_ACCEPTED = 2.5  # moves of a walker in a step
_DECORRELATING = 0.75  # accepted moves of each particle: a local energy has then lost nine tenths of its memory
_ACCEPTED_PER_PARTICLE = 1.5  # times the novelty


def wanted_moves(state: State, draw: Draw, plan: DrawPlan, novelty: float) -> float:
    """Moves are cheap beside a local energy, which tells little if it is much like the last."""
    work = Work.of(state)
    acceptance = max(draw.acceptance, 0.1)
    affordable = plan.count + work.besides_draws(0, draw.shard.total, plan.control is not None) / work.amplitude
    sweep = state.shape.sector.particles / acceptance
    for_new_energies = min(_DECORRELATING * sweep, affordable / 6)
    for_new_derivatives = min(_ACCEPTED_PER_PARTICLE * novelty * sweep, affordable / 2)
    return max(for_new_energies, for_new_derivatives, _FEWEST_ACCEPTED / acceptance)


class Moves(Rule):
    name = "moves"

    def adapted(self, controls: Controls, seen: Observation) -> Controls:
        wanted = wanted_moves(seen.state, seen.draw, controls.draws, novelty_of(controls))
        moves = self.choices.sampler.thinning.held(0.8 * controls.walkers.thinning + 0.2 * wanted)
        return replace(controls, walkers=replace(controls.walkers, thinning=moves))
