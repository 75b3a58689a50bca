"""From the sums of a measurement to its energy, its spin, and figures on how well it was sampled."""

import math
from dataclasses import dataclass

import numpy as np

from sannbf_hpc.estimators.error_bars import weighted_mean

Sums = dict[str, np.ndarray]
# One entry a chain. w is a sample's weight, e its local energy, d its diagonal energy, s2 its
# S² − S(S + 1), and log its log|Ψ|.
MOMENTS = ("w", "w_e", "w_e2", "w_d", "w_e2_d")
CHAIN_SUMS = (*MOMENTS, "w2", "spin_w", "spin_w_s2", "noise_w", "noise_w_e2", "log", "log2", "samples", "acceptance")
_GROUPS = 16  # of chains: a median over more would shed more of the local energy's true tail
_MOST_NOISE = 0.95  # of the scatter: a difference of two such numbers tells nothing finer


@dataclass(frozen=True)
class Sampling:
    """`autocorrelation` is that of log|Ψ| in rounds, and equals `rounds` for frozen chains.

    `largest_share` is one chain's part of the squared error bar. `unreached` is the part of the heavy
    configurations' probability that was due many visits and got almost none. `fresh_shift` is the energy of the
    chains that started afresh less that of those that came from training.
    """

    samples: int
    chains: int
    rounds: int
    acceptance: float
    effective_samples: float
    autocorrelation: float
    largest_share: float
    unreached: float
    fresh_shift: float = 0.0
    fresh_shift_error: float = 0.0


@dataclass(frozen=True)
class Summary:
    """`variance` is that of the exact local energy: the noise of the draws is measured and taken off.

    One sample near a node can make most of that, or of the noise. So `typical_variance` and `gap`, the
    `excitation_energy`, are medians over groups of chains. `spin_excess` is ⟨S²⟩ − S(S + 1).
    """

    energy: float
    energy_error: float
    variance: float
    typical_variance: float
    gap: float
    spin_excess: float
    spin_error: float
    sampling: Sampling | None


def rounding_of(precision: str) -> float:
    """The least error that is ever reported."""
    return 1e-6 if precision == "float32" else 1e-11


def excitation_energy(of_variance: float, of_all: float, particles: int) -> float:
    """Of what makes the variance, from the mean diagonal energy above E of those samples, and of all.

    The mean of all grows with the system, and only a pair's share of it belongs to one excitation.
    """
    return of_variance - of_all * (1 - 2 / max(particles, 2))


def summarize(sums: Sums, origin: float, rounding: float, particles: int) -> Summary:
    energy, error = weighted_mean(sums["w_e"], sums["w"])
    noise = sums["noise_w_e2"].sum() / max(sums["noise_w"].sum(), 1e-300)
    typical = _typical_variance(sums, energy)
    variance = max(typical, float(sums["w_e2"].sum() / sums["w"].sum() - energy**2 - noise))
    spin, spin_error = weighted_mean(sums["spin_w_s2"], sums["spin_w"])
    sampling = _sampling(sums, energy) if sums["samples"].any() else None
    of_variance = _median_ratio(sums["w_e2_d"], sums["w_e2"]) - energy
    gap = excitation_energy(of_variance, float(np.sum(sums.get("w_d", 0)) / sums["w"].sum()) - energy, particles)
    energy_error = math.hypot(error, rounding)
    return Summary(
        origin + energy, energy_error, variance, typical, gap, spin, math.hypot(spin_error, rounding), sampling
    )


def _typical_variance(sums: Sums, energy: float) -> float:
    scatter = max(_median_ratio(sums["w_e2"] - 2 * energy * sums["w_e"], sums["w"]) + energy**2, 0.0)
    return scatter - min(_median_ratio(sums["noise_w_e2"], sums["noise_w"]), _MOST_NOISE * scatter)


def _median_ratio(above: np.ndarray, below: np.ndarray) -> float:
    groups = range(min(_GROUPS, len(above)))
    return float(np.median([above[own::_GROUPS].sum() / max(below[own::_GROUPS].sum(), 1e-300) for own in groups]))


def _sampling(sums: Sums, energy: float) -> Sampling:
    samples, rounds = sums["samples"].sum(), sums["samples"][0]
    spread = sums["log2"].sum() / samples - (sums["log"].sum() / samples) ** 2
    squares = (sums["w_e"] - energy * sums["w"]) ** 2
    expected, visits = sums["heavy_expected"], sums["heavy_visits"]
    missed = expected[(expected > 30) & (visits < expected / 30)].sum()
    half = len(squares) // 2
    trained, trained_error = weighted_mean(sums["w_e"][:half], sums["w"][:half] + 1e-300)
    fresh, fresh_error = weighted_mean(sums["w_e"][half:], sums["w"][half:] + 1e-300)
    return Sampling(
        samples=int(samples),
        chains=len(squares),
        rounds=int(rounds),
        acceptance=float(sums["acceptance"].sum() / samples),
        effective_samples=float(sums["w"].sum() ** 2 / sums["w2"].sum()),
        autocorrelation=float(rounds * (sums["log"] / rounds).var() / spread) if spread > 1e-9 else 0.0,
        largest_share=float(squares.max() / max(squares.sum(), 1e-300)),
        unreached=float(missed / max(expected.sum(), 1.0)),
        fresh_shift=fresh - trained,
        fresh_shift_error=math.hypot(fresh_error, trained_error),
    )
