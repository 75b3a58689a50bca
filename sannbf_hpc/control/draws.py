"""How many elements of H a local energy draws, and whether it uses the control variate."""

from dataclasses import replace

import numpy as np

from sannbf_hpc.control.work import Work
from sannbf_hpc.estimators.local_energy import DrawPlan
from sannbf_hpc.optimize.controls import Controls, Rule
from sannbf_hpc.optimize.observation import EARLY_STEPS, Observation

_NOISE_POWER = 2.0  # the noise falls as this power of the draws, since ever more of them are certain


class Draws(Rule):
    """Makes (variance + noise) × work least."""

    name = "draws"

    def adapted(self, controls: Controls, seen: Observation) -> Controls:
        if not (seen.is_measured and seen.objective.makes_draws):
            return controls
        choices = self.choices.local_energy
        shard, walkers, _ = seen.draw
        plan = controls.draws
        noise = seen.noise
        work = Work.of(seen.state)
        total = seen.moments.variance
        variance = max(total - noise.in_use, 0.1 * total, 1e-300)
        counts = np.geomspace(*choices.draws, 64)

        def best(noise: float, is_controlled: bool) -> tuple[float, float]:
            fixed = work.besides_draws(walkers.thinning, shard.total, is_controlled) / work.amplitude
            costs = (variance + max(noise, 0.0) * (plan.count / counts) ** _NOISE_POWER) * (fixed + counts)
            return float(costs.min()), float(counts[costs.argmin()])

        plain_cost, count = best(noise.plain, False)
        controlled_cost, controlled_count = best(noise.least, True)
        # One measurement has a heavy tail, so each moves the plan only part of the way.
        control = None
        is_close = controlled_cost < plain_cost * (1.2 if noise.least < noise.plain / 2 else 0.95)
        if plan.control is not None and (is_close or choices.control_variate == "on"):
            control = (noise.best_control + (plan.control or noise.best_control)) / 2
            count = controlled_count
        count = plan.count * min(max((count / plan.count) ** 0.6, 0.8), 1.5)
        return replace(controls, draws=DrawPlan(choices.draws.held(count), plan.guide, control))


class ControlTrial(Rule):
    """Tries a control variate that was dropped again, to see whether it would pay by now."""

    name = "control_trial"

    def adapted(self, controls: Controls, seen: Observation) -> Controls:
        may_control = seen.objective.makes_draws and self.choices.local_energy.control_variate != "off"
        if may_control and controls.draws.control is None and (seen.number + 1) % EARLY_STEPS == 0:
            return replace(controls, draws=replace(controls.draws, control=0.0))
        return controls
