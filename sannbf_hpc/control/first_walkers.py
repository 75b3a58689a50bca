"""The walkers of a large system start at their exponent and moves. At the usual ones, few samples would count."""

from dataclasses import replace

from sannbf_hpc.ansatz.state import State
from sannbf_hpc.control.exponent import highest_exponent
from sannbf_hpc.control.moves import wanted_moves
from sannbf_hpc.control.novelty import HIGH_NOVELTY, gram_statistics
from sannbf_hpc.estimators.local_energy import DrawPlan
from sannbf_hpc.sampling.sampler import Sampler, Walkers
from sannbf_hpc.streams import Stream

_SPREAD_SHARE = 0.99  # of the walkers on configurations of their own: a higher exponent will not make them pile up


def suited_walkers(sampler: Sampler, state: State, walkers: Walkers, plan: DrawPlan, stream: Stream) -> Walkers:
    draw = sampler.draw(state, walkers, stream.child("look"))
    shard = draw.shard
    if shard.total < _SPREAD_SHARE * shard.walkers:
        return walkers
    novelty = gram_statistics(shard, state.jacobian(shard.configurations), shard.weights).novelty
    if not novelty > HIGH_NOVELTY:
        return walkers
    moves = wanted_moves(state, draw, plan, novelty)
    suited = replace(draw.walkers, exponent=highest_exponent(novelty), thinning=moves).within(sampler.choices)
    return sampler.draw(state, suited, stream.child("settle")).walkers
