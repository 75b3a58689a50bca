"""Whether a result can be trusted. Each finding is a sentence that says what to change."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sannbf_hpc.estimators.error_bars import energy_fall
from sannbf_hpc.estimators.summary import Summary

CHEMICAL_ACCURACY = 1.6e-3
FEWEST_STEPS = 40
_ALL_MOVES = 'Allow all `sampler.moves`, lower `sampler.exponent` (try 1.0 or "auto")'


class Below(NamedTuple):
    """A state below an excited one. `overlap` is squared, and None until the optimization has finished."""

    folder: str
    converged: bool
    gap: float
    gap_error: float
    overlap: float | None
    overlap_error: float | None


@dataclass(frozen=True)
class Evidence:
    """`energies` is the trace of the last stage; `spin_tolerance` allows for rounding and a fitted spin function."""

    summary: Summary
    energies: np.ndarray
    stop_reason: str
    tolerance: float
    mean_field_energy: float
    spin_tolerance: float
    below: tuple[Below, ...] = ()


def findings(evidence: Evidence) -> list[str]:
    return [*_of_sampling(evidence.summary), *_of_optimization(evidence), *_of_state(evidence), *_of_overlaps(evidence)]


def _of_sampling(summary: Summary) -> Iterator[str]:
    sampling = summary.sampling
    if sampling is None or summary.variance + summary.energy_error**2 < 1e-10 and sampling.acceptance > 0.01:
        return  # an eigenstate has one local energy, however it is sampled
    if sampling.unreached > 0.01:
        yield (
            f"The walkers collapsed onto a few configurations: they never reach {sampling.unreached:.0%} of the heavy "
            f"ones' weight, so the energy and its error bar are wrong. {_ALL_MOVES} and run again."
        )
    if sampling.acceptance < 0.01:
        yield f"The chains are frozen: {sampling.acceptance:.2%} of moves are accepted. {_ALL_MOVES} and run again."
    elif sampling.rounds >= 8 and sampling.autocorrelation > max(sampling.rounds / 2, 6):
        yield (
            f"The chains do not mix: each still remembers its start after {sampling.rounds} samples. {_ALL_MOVES}, or "
            "raise `sampler.thinning`."
        )
    if sampling.effective_samples < max(500, 0.005 * sampling.samples):
        yield (
            f"Reweighting leaves {sampling.effective_samples:.0f} effective samples of {sampling.samples}, too few for "
            "an error bar. Raise `estimate.samples`, or bring `sampler.exponent` nearer to 2."
        )
    elif sampling.largest_share > max(0.5, 20 / sampling.chains) and summary.energy_error > CHEMICAL_ACCURACY / 20:
        yield (
            f"The local energy has a heavy tail: one chain makes {sampling.largest_share:.0%} of the squared error "
            "bar, which may be too small. Lower `sampler.exponent`, or raise `local_energy.samples`."
        )
    if summary.energy_error > CHEMICAL_ACCURACY:
        yield (
            f"The error bar, {1e3 * summary.energy_error:.1f} mHa, exceeds chemical accuracy. Raise `estimate.samples`."
        )


def _of_optimization(evidence: Evidence) -> Iterator[str]:
    energies, summary = evidence.energies, evidence.summary
    if evidence.stop_reason == "unfinished":
        yield "The optimization has not finished. Give the same `run` or `submit` command again to resume it."
    elif evidence.stop_reason == "step limit":
        yield (
            f"The optimization stopped at its limit of {len(energies)} steps before it converged. Raise "
            "`optimizer.max_steps`."
        )
    elif evidence.stop_reason == "ran away":
        yield (
            f"The energy ran away at step {len(energies)}, so the optimization stopped: the network is probably far "
            "too large on highly excited configurations, which the walkers reached only then. Do not use this state. "
            "Start again with another --out and a higher `optimizer.damping`, or drop core orbitals by `system.frozen`."
        )
    elif evidence.stop_reason == "converged" or summary.variance < 1e-8:
        return
    elif len(energies) < FEWEST_STEPS:
        yield f"{len(energies)} steps are too few to tell whether the energy has settled. Raise `optimizer.steps`."
    else:
        fall, error = energy_fall(energies)
        if fall - error > evidence.tolerance:
            yield (
                f"The energy is still falling: by {1e3 * fall:.1f} ± {1e3 * error:.1f} mHa since half as many steps. "
                "Raise `optimizer.steps`; the same command then continues."
            )


def _of_state(evidence: Evidence) -> Iterator[str]:
    summary = evidence.summary
    above = summary.energy - evidence.mean_field_energy
    if not evidence.below and above > 3 * summary.energy_error + 1e-4:
        yield (
            f"The energy lies {1e3 * above:.1f} mHa above the unrestricted mean field. Either a higher "
            "`system.spin` lies "
            'lower and the mean field borrows from it, or the optimization is stuck: use ansatz.start = "mean-field" '
            "and more steps."
        )
    if summary.likely_excess > 1.25 * CHEMICAL_ACCURACY:
        yield (
            f"The variance, {summary.variance:.2g}, suggests an energy about "
            f"{1e3 * summary.likely_excess:.0f} mHa above "
            "the exact one. Raise `optimizer.steps`, `ansatz.hidden` or `sampler.walkers`."
        )
    if abs(summary.spin_excess) > 3 * summary.spin_error + evidence.spin_tolerance:
        yield (
            f"⟨S²⟩ is off by {summary.spin_excess:.2g} ± {summary.spin_error:.1g}: the state is not spin-pure. Use "
            'ansatz.kind = "sa-nnbf" with the quadrature rule, in float64 if need be.'
        )


def _of_overlaps(evidence: Evidence) -> Iterator[str]:
    for lower in evidence.below:
        overlap = (lower.overlap or 0.0) - 2 * (lower.overlap_error or 0.0)
        if overlap > 0.02 or overlap * abs(lower.gap) > CHEMICAL_ACCURACY / 4:
            yield (
                f"The state keeps a squared overlap of {lower.overlap:.3f} with {lower.folder}, so its energy is too "
                "low. Raise `excited.penalty` or leave it on auto, and raise `optimizer.steps`."
            )
        elif lower.gap < -3 * lower.gap_error - CHEMICAL_ACCURACY:
            yield (
                f"The energy lies {-1e3 * lower.gap:.1f} mHa below that of {lower.folder}, which therefore missed a "
                "lower state. Take this run as the lower one of the two."
            )
        if not lower.converged:
            yield f"The state below, {lower.folder}, has warnings, and its error passes to this one. Mend them first."
