"""Gaps and couplings of model spectra, which are diagonalized here."""

import itertools
from functools import reduce
from types import SimpleNamespace

import numpy as np
import pytest

from sannbf_hpc.estimators.error_bars import Measured
from sannbf_hpc.estimators.extrapolation import Extrapolated
from sannbf_hpc.estimators.heisenberg import multiplets
from sannbf_hpc.report.series import chi_t
from sannbf_hpc.solver.magnetism import Spectrum, SpinState


def state(spin, energy, error=1e-9, excess=0.0, number=0, correlations=None):
    extrapolated = Extrapolated(energy - excess, 0.0)
    level = SimpleNamespace(energy=energy, energy_error=error, lanczos=None, nevpt2=None, extrapolated=extrapolated)
    return SpinState(spin, number, level, None if correlations is None else Measured(correlations, 0 * correlations))


def halves(count, couplings):
    """The states of so many spins of 1/2, whose measured correlations are a tenth too small."""
    pauli = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]) / 2
    spins = [
        [reduce(np.kron, [own if k == site else np.eye(2) for k in range(count)]) for own in pauli]
        for site in range(count)
    ]
    products = np.einsum("axij,bxjk->abik", spins, spins).real
    pairs = itertools.combinations(range(count), 2)
    hamiltonian = sum(j * products[pair] for j, pair in zip(couplings, pairs, strict=True))
    lowest_sz = np.flatnonzero(np.isclose(np.sum(spins, axis=0)[2].diagonal(), count % 2 / 2))
    energies, vectors = np.linalg.eigh(hamiltonian[np.ix_(lowest_sz, lowest_sz)])
    states = []
    for energy, vector in zip(energies, vectors.T, strict=True):
        correlations = products[..., lowest_sz, :][..., lowest_sz] @ vector @ vector
        spin = round(np.sqrt(1 + 4 * correlations.sum()) - 1)
        number = sum(own.spin == spin for own in states)
        states.append(state(spin, energy, number=number, correlations=0.9 * correlations))
    return sorted(states, key=lambda own: own[:2])


def test_the_fit_recovers_a_dimer_and_its_error_bar_is_the_scatter():
    random = np.random.default_rng(0)

    def spectrum(energy):
        return Spectrum(
            [state(spin, energy(spin / 2) + 1e-5 * random.normal(), 1e-5) for spin in range(1, 12, 2)], [4, 5]
        )

    spectra = [spectrum(lambda s: -7 + 1e-3 * s * (s + 1) / 2 + (s > 5)) for _ in range(400)]
    couplings, errors = np.array([own.fit.exchanges[0][1:] for own in spectra]).T
    assert abs(couplings.mean() - 1e-3) < 4 * errors[0] / 20 and not any(any(own.warnings(0.03)) for own in spectra)
    assert abs(couplings.std() / errors[0] - 1) < 4 / 800**0.5  # four standard errors
    assert "Heisenberg" in list(spectrum(lambda s: 0.01 * (s - 2) ** 2).warnings(0.03))[-1]


def test_what_the_optimization_has_left_is_in_the_errors_unless_it_cancels():
    unequal, equal = (Spectrum([state(0, 0.0, excess=4e-4), state(2, 1e-3, excess=own)], [1, 1]) for own in (0, 4e-4))
    assert unequal.gaps.of(1)[1] == pytest.approx(4e-4) == unequal.fit.exchanges[0].error
    assert unequal.loose(0.03) == [2] and unequal.loose(0.5) == equal.loose(0.03) == []
    assert equal.fit.misfit is None


def test_no_centres_have_no_coupling():
    spectrum = Spectrum([state(spin, spin**2) for spin in (0, 2, 4)], [])
    assert spectrum.fit is None and "No J" in next(spectrum.notes())


@pytest.mark.parametrize(
    "count, couplings, expected",
    [(3, [3, 3, 1], [3, 1]), (3, [2, 2, 2], [2]), (3, [1, 2, 4], [None] * 3), (4, [5, 1, 2, 2, 1, 5], [5, 1, 2])],
)
def test_several_couplings_are_found_where_the_states_determine_them(count, couplings, expected):
    states = halves(count, couplings)
    assert multiplets([1] * count) == {spin: sum(own.spin == spin for own in states) for spin, *_ in states}
    fit = Spectrum(states, [1] * count).fit
    assert [own.j for own in fit.exchanges] == pytest.approx(expected, abs=1e-6)
    assert (fit.misfit is None) == (len(expected) > 1 and count == 3)


def test_the_susceptibility_is_that_of_bleaney_and_bowers():
    temperatures, gap = np.array([20.0, 300.0]), 100 / 219474.63
    expected = 2 * 0.37515 * 4 / (3 + np.exp(100 / 0.695035 / temperatures))
    np.testing.assert_allclose(chi_t(np.array([0, 2]), np.array([0, gap]), temperatures), expected, rtol=1e-4)
