"""How many elements of H a local energy draws, and how much of the control variate it takes."""

from dataclasses import replace

import numpy as np

from sannbf_hpc.estimators.local_energy import DrawPlan
from sannbf_hpc.estimators.work import Work
from sannbf_hpc.optimize.controls import Controls, Rule
from sannbf_hpc.optimize.observation import Observation

_NOISE_POWER = 2.0  # the noise falls as this power of the draws, since ever more of them are certain
_TRIAL_EVERY = 100  # steps: a control variate that was dropped may pay by then


class DrawCount(Rule):
    """Chooses both so that (variance + noise of the draws) × work is least."""

    name = "draws"

    def adapted(self, controls: Controls, seen: Observation) -> Controls:
        if not seen.objective.makes_draws:
            return controls
        plan = controls.draws
        if seen.is_measured:
            plan = self._best_plan(seen)
            if seen.draws.control is not None and Work.of(seen.state).breadth > 1:
                # Screening saves so much that one outlier must not end it.
                has_lost = plan.control is None
                plan = seen.draws if has_lost and not controls.kept.get("screening_lost") else plan
                controls = controls.keeping(screening_lost=float(has_lost))
        may_control = self.choices.local_energy.control_variate != "off"
        if may_control and plan.control is None and (seen.number + 1) % _TRIAL_EVERY == 0:
            plan = replace(plan, control=0.0)
        return replace(controls, draws=plan)

    def _best_plan(self, seen: Observation) -> DrawPlan:
        choices = self.choices.local_energy
        shard, walkers, _ = seen.draw
        plan = seen.draws
        noise = seen.noise
        work = Work.of(seen.state)
        total = seen.moments.variance
        variance = max(total - noise.in_use, 0.1 * total, 1e-300)
        counts = np.geomspace(*choices.draws, 64)

        def best(noise: float, is_controlled: bool) -> tuple[float, float]:
            fixed = work.besides_draws(walkers.thinning, shard.total, is_controlled)
            costs = (variance + max(noise, 0.0) * (plan.count / counts) ** _NOISE_POWER) * (
                fixed + counts * work.draw(is_controlled)
            )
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
        return DrawPlan(choices.draws.held(count), plan.guide, control)
