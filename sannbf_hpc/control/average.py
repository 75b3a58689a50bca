"""The running average of the parameters, which sheds the noise of single steps."""

from dataclasses import replace

from sannbf_hpc.control.novelty import HIGH_NOVELTY, novelty_of
from sannbf_hpc.optimize.controls import Controls, Rule
from sannbf_hpc.optimize.observation import Observation

_LONG_STRIDE = 4.0


class Average(Rule):
    """It spans about the last tenth of the steps. A projection starts it anew, as the parameters take a new course."""

    name = "average"

    def adapted(self, controls: Controls, seen: Observation) -> Controls:
        age = seen.number - controls.kept.get("projected_at", 0)
        return replace(controls, averaging=min(1.0, 12 / (1 + controls.kept.get("lingering", 0.0)) / age))


class Lingering(Rule):
    """The noise of novel samples lingers, so the average spans up to twice as many unless the steps are signal."""

    name = "lingering"

    def adapted(self, controls: Controls, seen: Observation) -> Controls:
        is_noisy = controls.kept.get("stride", 1.0) < _LONG_STRIDE
        return controls.keeping(lingering=min(novelty_of(controls) / HIGH_NOVELTY, 1.0) if is_noisy else 0.0)
