"""Whether a result can be trusted. Each finding is a sentence that says what to change."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sannbf_hpc.estimators.error_bars import energy_fall, error_of_mean
from sannbf_hpc.estimators.summary import Summary

CHEMICAL_ACCURACY = 1.6e-3
FEWEST_STEPS = 40
_SOFT = 4  # times the excess that the variance accounts for
_ALL_MOVES = 'Allow all `sampler.moves`, lower `sampler.exponent` (try 1.0 or "auto")'


class Below(NamedTuple):
    """A state below an excited one. `overlap` is squared, and None until the optimization has finished."""

    folder: str
    converged: bool
    gap: float
    gap_error: float
    overlap: float | None
    overlap_error: float | None
    gap_from: str = "energy"


@dataclass(frozen=True)
class Evidence:
    """What the verdict is made from.

    Attributes:
        excess: How far the energy may well lie above the exact one, with the whole tail of its variance counted.
        energies: The trace of the last stage.
        upper_bound: The energy of a simpler state of the same spin.
        excess_error: The error of `excess`.
        spin_tolerance: Allows for rounding and for a fitted spin function.
        is_excited: Whether it was trained under a penalty, which rightly raises the energy.
        symmetry_doubt: For a projected state, how much lower that of another symmetry may lie.
        variance_excess: What the state's own variance and history make of `excess`, without the selected CI.
        race_doubt: How much lower the state of another start may lie.
        is_excess_exact: Whether the exact energy is known.
    """

    summary: Summary
    excess: float
    energies: np.ndarray
    stop_reason: str
    tolerance: float
    upper_bound: float
    spin_tolerance: float
    below: tuple[Below, ...] = ()
    excess_error: float = math.inf
    is_excited: bool = False
    symmetry_doubt: float = 0.0
    variance_excess: float = 0.0
    race_doubt: float = 0.0
    is_excess_exact: bool = False


def findings(evidence: Evidence) -> list[str]:
    """Return the findings on the network's energy."""
    of_state = (
        _of_exact_excess(evidence) if evidence.is_excess_exact else (*_of_excess(evidence), *_of_rivals(evidence))
    )
    parts = (
        _of_sampling(evidence.summary),
        _of_optimization(evidence),
        of_state,
        _of_spin(evidence),
        _of_overlaps(evidence),
    )
    return [finding for part in parts for finding in part]


def step_findings(evidence: Evidence, gain: float, error: float) -> list[str]:
    """Return the findings on an energy with this `error`, which a sampled Lanczos step has made `gain` lower."""
    if not gain:
        return findings(evidence)
    own = []
    left = evidence.excess - gain
    # What is left is only inferred, from the gain itself, and so has to be small within its own error.
    if evidence.excess > CHEMICAL_ACCURACY and left + evidence.excess_error > CHEMICAL_ACCURACY:
        own.append(
            f"The Lanczos step probably leaves {1e3 * left:.1f} ± {1e3 * evidence.excess_error:.1f} mHa. Raise "
            f"{_limit_of(evidence)}."
        )
    if error > CHEMICAL_ACCURACY / 2:
        own.append(f"The Lanczos step's error bar is {1e3 * error:.1f} mHa. Raise `estimate.samples`.")
    lowered = replace(evidence, excess=left)
    parts = _of_sampling(evidence.summary), _of_optimization(lowered), _of_rivals(evidence), _of_spin(evidence)
    return [*own, *(finding for part in parts for finding in part), *_of_overlaps(evidence)]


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
    if abs(sampling.fresh_shift) > 4.5 * sampling.fresh_shift_error + CHEMICAL_ACCURACY / 4:
        yield (
            f"Walkers that started afresh give an energy {1e3 * sampling.fresh_shift:+.1f} ± "
            f"{1e3 * sampling.fresh_shift_error:.1f} mHa away from those of the training, so the state has weight "
            "where it was never trained, or the chains do not mix. Raise `sampler.burn_in` and measure again; if that "
            "does not help, start again with a higher `optimizer.damping`."
        )
    if summary.energy_error > CHEMICAL_ACCURACY:
        yield (
            f"The error bar, {1e3 * summary.energy_error:.1f} mHa, exceeds chemical accuracy. Raise `estimate.samples`."
        )


def _limit_of(evidence: Evidence) -> str:
    """The key that ended the optimization."""
    keys = {"step limit": "max_steps", "time limit": "minutes"}
    return f"`optimizer.{keys.get(evidence.stop_reason, 'steps')}`"


def _of_optimization(evidence: Evidence) -> Iterator[str]:
    energies = evidence.energies
    summary = evidence.summary
    limit = _limit_of(evidence)
    is_known_good = evidence.is_excess_exact and evidence.excess <= CHEMICAL_ACCURACY
    if evidence.stop_reason == "unfinished":
        yield "The optimization has not finished. Give the same `run` or `submit` command again to resume it."
    elif evidence.stop_reason == "ran away":
        yield (
            f"The energy ran away after step {len(energies)}, so the optimization stopped: the network is probably "
            "far too large on highly excited configurations, which the walkers reached only then. Start again with "
            "another --out and a higher `optimizer.damping`, or drop core orbitals by `system.frozen`."
        )
    elif evidence.stop_reason == "converged" or summary.variance < 1e-8 or is_known_good:
        return
    elif len(energies) < FEWEST_STEPS:
        yield f"{len(energies)} steps are too few to tell whether the energy has settled. Raise {limit}."
    else:
        fall, error = energy_fall(energies)
        allowed = CHEMICAL_ACCURACY / 2 if evidence.stop_reason == "time limit" else evidence.tolerance
        if fall - error > allowed and evidence.excess + evidence.excess_error > CHEMICAL_ACCURACY:
            yield (
                f"The energy is still falling: by {1e3 * fall:.1f} ± {1e3 * error:.1f} mHa since half as many steps. "
                f"Raise {limit}; the same command then continues."
            )
        elif not evidence.is_excited and (rise := _rise(energies, summary)) > CHEMICAL_ACCURACY / 2:
            yield (
                f"The energy has risen: it ends at least {1e3 * rise:.1f} mHa above the best part of the run. Lower "
                "`optimizer.rate`, or raise `optimizer.damping`."
            )


def _rise(energies: np.ndarray, summary: Summary) -> float:
    """Of the final energy above the lowest quarter of the trace, less four standard errors."""
    quarters = [(quarter.mean(), error_of_mean(quarter)) for quarter in np.array_split(energies, 4)]
    return max(summary.energy - mean - 4 * np.hypot(error, summary.energy_error) for mean, error in quarters)


def _of_exact_excess(evidence: Evidence) -> Iterator[str]:
    above = f"The energy lies {1e3 * evidence.excess:.1f} mHa above the exact one, which `lanczos` has"
    if evidence.excess > max(CHEMICAL_ACCURACY, _SOFT * evidence.variance_excess):
        yield (
            f"{above}. Its variance is too small for that, so this is not the lowest state, or is mixed with a close "
            f"one. For its observables, raise {_limit_of(evidence)} or `ansatz.sets`, or try another `seed`."
        )
    elif evidence.excess > CHEMICAL_ACCURACY:
        yield f"{above}. For better observables, raise {_limit_of(evidence)}, `ansatz.hidden` or `sampler.walkers`."
    elif evidence.excess < -CHEMICAL_ACCURACY - 3 * evidence.summary.energy_error:
        yield (
            f"The energy lies {-1e3 * evidence.excess:.1f} mHa below the exact one, which `lanczos` has, so the "
            "network holds part of a lower state, or was sampled badly. Raise `optimizer.steps`."
        )


def _of_excess(evidence: Evidence) -> Iterator[str]:
    summary = evidence.summary
    above = summary.energy - evidence.upper_bound
    is_too_high = above > 2 * summary.energy_error + CHEMICAL_ACCURACY
    if is_too_high and evidence.is_excited:
        yield (
            f"The energy lies {1e3 * above:.1f} mHa above that of a small CI, so a lower state may have been missed. "
            "Raise `excited.states` or the steps, or find each irrep's states apart with `system.irrep`."
        )
    elif is_too_high and evidence.variance_excess > above:
        yield (
            f"The energy lies {1e3 * above:.1f} mHa above that of a simpler method, and about "
            f"{1e3 * evidence.excess:.1f} above the exact one, as its variance would suggest. Raise "
            f"{_limit_of(evidence)}. If that gains little, the network lacks dynamic correlation: use `extrapolated`, "
            "or a smaller active space with NEVPT2."
        )
    elif is_too_high:
        yield (
            f"The energy lies {1e3 * above:.1f} mHa above that of a small CI or of the spin-projected mean field, so "
            'this is not the lowest state. Use ansatz.start = "mean-field" and more steps, or set `system.irrep`.'
        )
    elif evidence.excess > CHEMICAL_ACCURACY:
        yield (
            f"The variance, {summary.variance:.2g}, suggests an energy about {1e3 * evidence.excess:.1f} mHa above "
            f"the exact one. Raise {_limit_of(evidence)}, `ansatz.hidden` or `sampler.walkers`."
        )


def _of_rivals(evidence: Evidence) -> Iterator[str]:
    if evidence.race_doubt > CHEMICAL_ACCURACY:
        depth = f"{1e3 * evidence.race_doubt:.1f} mHa " * (evidence.race_doubt < math.inf)
        yield (
            f"The race ended before it could tell the starts apart: another's state may lie {depth}lower. A race is "
            "run once, so give it more time or steps in a run with another --out."
        )
    if evidence.symmetry_doubt > CHEMICAL_ACCURACY / 2:
        yield (
            "The state was projected on one symmetry, and another was too close to rule out: its state may lie "
            f"{1e3 * evidence.symmetry_doubt:.1f} mHa lower. Compare with a second run that has this one in "
            "`excited.below`."
        )


def _of_spin(evidence: Evidence) -> Iterator[str]:
    summary = evidence.summary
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
