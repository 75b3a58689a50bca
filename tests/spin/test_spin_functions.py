import itertools
import json
import math
from functools import reduce

import numpy as np
import pytest
from click.testing import CliRunner
from sympy import Rational
from sympy.physics.quantum.cg import CG

from sannbf_hpc.cli import commands
from sannbf_hpc.spin.compression import compress, loss_of
from sannbf_hpc.spin.function import quadrature
from sannbf_hpc.spin.paths import simplest_path


def genealogical(path):
    """The whole vector of 2^N components, from sympy's Clebsch–Gordan coefficients."""
    half, spin, states = Rational(1, 2), 0, {0: np.ones(1)}
    for step in path:
        new = spin + (half if step == "+" else -half)
        coupled = dict.fromkeys((new - k for k in range(2 * new + 1)), 0)
        for (m, vector), (sigma, spinor) in itertools.product(
            states.items(), zip((half, -half), np.eye(2), strict=True)
        ):
            if m + sigma in coupled:
                coupled[m + sigma] += float(CG(spin, m, half, sigma, new, m + sigma).doit()) * np.kron(vector, spinor)
        spin, states = new, coupled
    return states[spin]


def brute_force_loss(coefficients, spinors, path, projected=True):
    vector = sum(
        coefficient * reduce(np.kron, np.array(term)) for coefficient, term in zip(coefficients, spinors, strict=True)
    )
    in_sector = np.bitwise_count(np.arange(len(vector))) == path.count("-")
    return ((genealogical(path) - vector * (in_sector | (not projected))) ** 2).sum()


@pytest.mark.parametrize("counts", [(1, 0), (1, 1), (4, 0), (6, 6), (5, 4), (7, 3)])
def test_the_quadrature_rule_is_the_genealogical_function(counts):
    rule = quadrature(*counts)
    assert brute_force_loss(rule.coefficients, rule.spinors, simplest_path(*counts)) < 1e-25


@pytest.mark.parametrize("n_alpha, n_beta, flips", [(2, 0, 1), (6, 4, 1), (7, 3, 2), (7, 3, 1), (6, 1, 2), (8, 2, 3)])
def test_with_flips_it_couples_two_groups_of_parallel_spins(n_alpha, n_beta, flips):
    rule, size, split = quadrature(n_alpha, n_beta, flips=flips), n_alpha + n_beta, n_alpha - flips
    first, second, total = (Rational(n, 2) for n in (split, size - split, n_alpha - n_beta))
    found, expected = [], []
    for lowered in itertools.combinations(range(size), n_beta):
        spins = np.isin(np.arange(size), lowered).astype(int)
        left, right = int(spins[:split].sum()), int(spins[split:].sum())
        coupling = float(CG(first, first - left, second, second - right, total, total).doit())
        expected.append(coupling / math.sqrt(math.comb(split, left) * math.comb(size - split, right)))
        found.append(rule.coefficients @ rule.spinors[:, np.arange(size), spins].prod(axis=1))
    np.testing.assert_allclose(found, expected, atol=1e-12)
    assert rule.split == split


@pytest.mark.parametrize(
    "words",
    [
        "12 0 --terms 2", "9 1 --method als --terms 2", "8 0 --path ++-+-+--", "12 2 --path ++-++--+-++- --terms 5",
        "7 1 --path uuduudd", "6 0 --unprojected --terms 3",
    ],
)  # fmt: skip
def test_the_command_reports_the_true_loss(words):
    answer = json.loads(CliRunner().invoke(commands, ["spin", *words.split(), "--json"]).stdout)
    loss = brute_force_loss(answer["coefficients"], answer["spinors"], answer["path"], "--unprojected" not in words)
    assert answer["loss"] == pytest.approx(loss, rel=1e-6, abs=1e-12)
    assert loss > 1e-6 if "--terms" in words else loss < 1e-7
    assert np.shape(answer["spinors"]) == (answer["terms"], int(words.split()[0]), 2)


@pytest.mark.parametrize("counts, most", [((6, 6), 4), ((5, 5), 3), ((5, 4), 3), ((25, 25), 10), ((21, 18), 12)])
def test_fits_need_no_more_terms_than_the_papers(counts, most):
    path = simplest_path(*counts)
    fit = compress(path)
    assert fit.terms <= most and loss_of(fit, path) <= 1e-7


@pytest.mark.parametrize(
    "path, most", [(simplest_path(6, 6), 4), (simplest_path(5, 5), 3), (simplest_path(5, 4), 3), ("++-+--", 5)]
)
def test_the_sweeps_converge_from_a_random_start(path, most):
    fit = compress(path, random_start=True)
    assert fit.terms <= most and brute_force_loss(fit.coefficients, fit.spinors, path) <= 1e-7


def test_that_test_catches_a_sweep_that_does_nothing(monkeypatch):
    monkeypatch.setattr("sannbf_hpc.spin.compression._Fit.sweep", lambda self, spinors, penalty: spinors)
    path = simplest_path(5, 4)
    fit = compress(path, terms=3, random_start=True)
    assert brute_force_loss(fit.coefficients, fit.spinors, path) > 1e-2


def test_the_projector_is_what_makes_few_terms_enough():
    path = simplest_path(6, 6)
    assert loss_of(compress(path, terms=4, projected=False), path, projected=False) > 1e-2


@pytest.mark.parametrize(
    "words, cause",
    [("5 0", "odd"), ("4 6", "at most 4"), ("4 0 --path +--+", "below spin zero"), ("4 0 --path +-", "2 steps up")],
)
def test_impossible_spins_and_paths_are_refused(words, cause):
    answer = CliRunner().invoke(commands, ["spin", *words.split()])
    assert answer.exit_code == 2 and cause in answer.stderr
