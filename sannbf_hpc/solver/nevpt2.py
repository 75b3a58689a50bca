"""The second-order energy −Σ N / (Δε + ⟨H⟩ − E) over all perturbers, each class sampled as far as its error asks."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sannbf_hpc.estimators.error_bars import jackknife
from sannbf_hpc.hamiltonian.integrals import Sector
from sannbf_hpc.kernels.composed import sum_by
from sannbf_hpc.kernels.interface import Excitations
from sannbf_hpc.perturbation.channel import Channel, Reference, channels_of
from sannbf_hpc.perturbation.classes import OuterIntegrals, Perturbers, doubly_external_energy, perturber_classes
from sannbf_hpc.perturbation.values import Values
from sannbf_hpc.sampling.sampler import ChainSampler, Walkers
from sannbf_hpc.sampling.shard import reweighting
from sannbf_hpc.sampling.whole_space import all_configurations, log_norm_of
from sannbf_hpc.solver.estimation import Subject
from sannbf_hpc.solver.values import Correction
from sannbf_hpc.streams import Stream

_GROUPS = 32
_FIRST_ROUNDS = 4
_NO_NORM = 1e-14
_SMALL_DENOMINATOR = 0.05  # hartree: second order means little for a perturber so close
_HARMLESS = 1e-4  # hartree, from all such perturbers


def nevpt2_correction(
    subject: Subject,
    energy: float,
    integrals: OuterIntegrals,
    error: float,
    most_samples: int,
    tell: Callable[[str], None],
) -> Correction:
    """Sum a small space exactly, and sample a large one.

    Args:
        subject: The active-space state, and `energy` its own, core energy included.
        integrals: With the sampled orbitals as the active ones.
        error: Sampling goes on until the error bar is below this, or each class that matters has had `most_samples`.
        tell: Gets a line after each turn of sampling.
    """
    problem = subject.problem
    state = subject.state

    @cache
    def excitations_in(sector: Sector) -> Excitations:
        return problem.machine.kernels.excitations(replace(problem.hamiltonian, sector=sector))

    shift = problem.hamiltonian.core_energy - energy
    if problem.choices.sampler.is_exact:
        space = all_configurations(state.shape.sector, problem.machine.device)
        log_norm = log_norm_of(problem.world, state, space)
        reference = Reference(state, log_norm, Values(state, log_norm), excitations_in, shift)
        parts = [_summed(subject, reference, perturbers) for perturbers in perturber_classes(integrals)]
    else:
        sampler, walkers = subject.equilibrated()
        log_scale = float(state.amplitudes(walkers.configurations).log.max())
        reference = Reference(state, log_scale, Values(state, log_scale), excitations_in, shift)
        classes = [_Sampled(subject, reference, own, sampler, walkers) for own in perturber_classes(integrals)]
        parts = _sampled_until(classes, error, most_samples // len(walkers.configurations), tell)

    energies = {part.name: part.energy for part in parts} | {"ijrs": doubly_external_energy(integrals)}
    reached = math.hypot(*(part.error for part in parts))
    warnings = []
    if reached > error:
        warnings.append(
            f"NEVPT2 has an error bar of {1e3 * reached:.2f} mHa after all its samples. Raise the `samples`."
        )
    if (intruding := sum(part.of_intruders for part in parts)) > _HARMLESS:
        warnings.append(
            f"{1e3 * intruding:.1f} mHa of NEVPT2 come from perturbers less than {_SMALL_DENOMINATOR} hartree above "
            "the state, or below it. Take the orbitals next to the active space into it."
        )
    return Correction(sum(energies.values()), reached, energies, tuple(warnings))


class _Part(NamedTuple):
    name: str
    energy: float
    error: float
    of_intruders: float


def _part(perturbers: Perturbers, moments: np.ndarray, norms: np.ndarray) -> _Part:
    """From `moments` [groups, 2, L], and the state's own `norms` [groups] in the same unit."""

    def energies(totals: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        weights, heights = totals["moments"] / totals["norm"]
        counted = weights > _NO_NORM
        denominators = perturbers.outer_energies[counted] + heights[counted] / weights[counted]
        each = -weights[counted] / denominators
        return {"all": each.sum(), "close": np.abs(each[denominators < _SMALL_DENOMINATOR]).sum()}

    found = jackknife(energies, {"moments": moments, "norm": norms})
    return _Part(perturbers.name, float(found["all"].value), float(found["all"].error), float(found["close"].value))


def _moments(perturbers: Perturbers, channels: Sequence[Channel], sums: Sequence[Tensor]) -> np.ndarray:
    """[2, L]: over the channels and the outer spins."""
    count = len(perturbers.outer_energies)
    each = (channel.by_operator(own).view(2, -1, count).sum(dim=1) for channel, own in zip(channels, sums, strict=True))
    return sum((own.cpu().numpy() for own in each), np.zeros((2, count)))


def _summed(subject: Subject, reference: Reference, perturbers: Perturbers) -> _Part:
    world = subject.problem.world
    channels = channels_of(reference, perturbers.channels, subject.problem.of_holes)
    sums = [world.sum(channel.summed(world)) for channel in channels]
    return _part(perturbers, _moments(perturbers, channels, sums)[None], np.ones(1))


@dataclass
class _Sampled:
    """One class, with chains of its own, so that the errors of the classes are independent."""

    subject: Subject
    reference: Reference
    perturbers: Perturbers
    sampler: ChainSampler
    walkers: Walkers

    def __post_init__(self) -> None:
        problem = self.subject.problem
        self.rounds = 0
        self._channels = channels_of(self.reference, self.perturbers.channels, problem.of_holes)
        self.perturbers = self.perturbers._replace(channels=[])  # their integrals are not needed again
        self._stream: Stream = problem.stream("nevpt2", self.perturbers.name)
        self._sums: list[Tensor | int] = [0] * len(self._channels)
        self._norms = torch.zeros(_GROUPS, dtype=torch.float64, device=problem.machine.device)
        burn_in = problem.choices.sampler.burn_in
        self.walkers, amplitudes, _ = self.sampler.advance(self.subject.state, self.walkers, burn_in, self._stream)
        weights = reweighting(amplitudes, self.walkers.exponent, self.reference.log_scale)
        # For each channel, the rate at which a walker gives about one sample.
        reaches = (channel.reach(self.walkers.configurations)[:, -1] for channel in self._channels)
        self._rates = [1 / float(weights.mean() * reach.mean().clamp_min(_NO_NORM)) for reach in reaches]

    @property
    def work(self) -> int:
        """Of a round."""
        return sum(channel.work for channel in self._channels) + 1

    def sample(self, rounds: int) -> _Part:
        """So many more rounds, and the class's energy from all so far."""
        world = self.sampler.world
        count = len(self.walkers.configurations)
        mine = world.share(count)
        numbers = torch.arange(count, device=self._norms.device)[mine]
        groups = numbers % _GROUPS
        for _ in range(rounds):
            stream = self._stream.child(self.rounds)
            self.walkers, amplitudes, _ = self.sampler.next_sample(self.subject.state, self.walkers, stream)
            weights = reweighting(amplitudes, self.walkers.exponent, self.reference.log_scale)[mine]
            self._norms += sum_by(groups, weights, _GROUPS)
            for number, (channel, rate) in enumerate(zip(self._channels, self._rates, strict=True)):
                uniform = stream.child("channel", number).uniform(numbers, 2)
                added = channel.sampled(self.walkers.configurations[mine], rate * weights, uniform, groups, _GROUPS)
                self._sums[number] = self._sums[number] + added / rate
            self.rounds += 1
        sums = [world.sum(torch.as_tensor(own)) for own in self._sums]
        moments = [_moments(self.perturbers, self._channels, [own[group] for own in sums]) for group in range(_GROUPS)]
        return _part(self.perturbers, np.array(moments), world.sum(self._norms).cpu().numpy())


def _sampled_until(classes: list[_Sampled], error: float, most_rounds: int, tell: Callable[[str], None]) -> list[_Part]:
    """Each turn goes to the class where work lowers the variance most."""
    parts = [own.sample(_FIRST_ROUNDS) for own in classes]
    while (reached := math.hypot(*(part.error for part in parts))) > error:
        tell(f"NEVPT2 has an error bar of {1e3 * reached:.2f} mHa so far")
        gains = [
            part.error**2 / (own.rounds * own.work) * (own.rounds < most_rounds)
            for own, part in zip(classes, parts, strict=True)
        ]
        spent = [part.error for own, part in zip(classes, parts, strict=True) if own.rounds >= most_rounds]
        if math.hypot(*spent) > 0.9 * reached:
            break
        best = int(np.argmax(gains))
        parts[best] = classes[best].sample(classes[best].rounds // 2)
    return parts
