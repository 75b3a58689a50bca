"""What new samples say of the last direction, which was not fitted to them."""

from sannbf_hpc.optimize.controls import Controls, Rule
from sannbf_hpc.optimize.direction import assessed
from sannbf_hpc.optimize.observation import Observation


class Signal(Rule):
    """Measures it for the rules that follow."""

    name = "signal"
    columns = ("change", "signal")

    def adapted(self, controls: Controls, seen: Observation) -> Controls:
        prior = controls.momentum * seen.last_direction
        return controls.keeping(**assessed(seen.draw.shard.world, seen.fit, prior)._asdict())
