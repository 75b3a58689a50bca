"""Seeded systems of 10 to 12 orbitals with many open shells, of four kinds in turn. Half have symmetries."""

import itertools

import numpy as np

from sannbf_hpc.hamiltonian.arrays import hamiltonian_from_arrays
from sannbf_hpc.hamiltonian.sources import open_source
from sannbf_hpc.settings import System

LATTICES = {
    "triangular 2 × 5": (10, [(p, (p + step) % 10) for p in range(10) for step in (1, 2)]),
    "triangular strip of 10": (10, [(p, p + step) for step in (1, 2) for p in range(10 - step)]),
    "triangle of 10": (10, [(0, 1), (0, 2), (1, 2), (1, 3), (1, 4), (2, 4), (2, 5), (3, 4), (4, 5), (3, 6), (3, 7),
                            (4, 7), (4, 8), (5, 8), (5, 9), (6, 7), (7, 8), (8, 9)]),
    "sawtooth of 10": (10, [*((p, (p + 1) % 10) for p in range(10)), *((p, (p + 2) % 10) for p in range(0, 10, 2))]),
    "pentagonal prism": (10, [*((p, (p + 2) % 10) for p in range(10)), *((p, p + 1) for p in range(0, 10, 2))]),
    "ring of 11": (11, [(p, (p + 1) % 11) for p in range(11)]),
    "kagome of 12": (12, [*((p, (p + 1) % 6) for p in range(6)),
                          *((6 + p, (p + d) % 6) for p in range(6) for d in (0, 1))]),
}  # fmt: skip


def _ring_of(count, radius=1.0, height=0.0):
    angles = 2 * np.pi * np.arange(count) / count
    return np.stack([radius * np.cos(angles), radius * np.sin(angles), np.full(count, height)], axis=1)


#: With edges of length 1.
FRAGMENTS = {
    "tetrahedron": np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / 8**0.5,
    "square": _ring_of(4, 0.5**0.5),
    "pentagon": _ring_of(5, 0.5 / np.sin(np.pi / 5)),
    "bipyramid": np.vstack([_ring_of(3, 3**-0.5), [[0, 0, (2 / 3) ** 0.5], [0, 0, -((2 / 3) ** 0.5)]]]),
    "pyramid": np.vstack([_ring_of(4, 0.5**0.5), [[0, 0, 0.5**0.5]]]),
    "prism": np.vstack([_ring_of(3, 3**-0.5), _ring_of(3, 3**-0.5, 1.0)]),
    "octahedron": np.vstack([np.eye(3), -np.eye(3)]) / 2**0.5,
}


def _hubbard(sites, bonds, hopping, repulsion, electrons, spin, disorder, random):
    one_body = np.zeros((sites, sites))
    for p, q in bonds:
        one_body[p, q] = one_body[q, p] = -hopping * (1 + disorder * random.normal())
    two_body = np.zeros((sites,) * 4)
    np.fill_diagonal(two_body, repulsion)
    return hamiltonian_from_arrays(one_body, two_body, electrons, spin, 0.0)


def frustrated_lattice(random, disorder):
    name = random.choice(list(LATTICES))
    sites, bonds = LATTICES[name]
    ratio = random.uniform(6, 20)
    hamiltonian = _hubbard(sites, bonds, 0.5 / ratio, 0.5, sites, sites % 2, disorder, random)
    return f"{name}, U/t = {ratio:.0f}", hamiltonian


def doped_ring(random, disorder):
    sites = int(random.integers(10, 13))
    electrons = int(random.integers(7, 9 + (sites < 12)))
    hopping = 10 ** random.uniform(-1.2, -0.3)
    ratio = random.uniform(4, 10)
    bonds = [(p, (p + 1) % sites) for p in range(sites)]
    hamiltonian = _hubbard(sites, bonds, hopping, ratio * hopping, electrons, electrons % 2, disorder, random)
    return f"{electrons} electrons on a ring of {sites}, t = {hopping:.2f}, U/t = {ratio:.0f}", hamiltonian


def far_fragments(random, disorder):
    pairs = [own for own in itertools.combinations_with_replacement(FRAGMENTS, 2) if _atoms_in(own) in (10, 11)]
    pair = pairs[random.integers(len(pairs))]
    edge = random.uniform(1.7, 2.4)
    places = np.vstack([edge * FRAGMENTS[pair[0]], edge * FRAGMENTS[pair[1]] + [0, 0, 30]])
    places += disorder / 4 * random.normal(size=places.shape)
    atoms = "; ".join(f"H {x:.9f} {y:.9f} {z:.9f}" for x, y, z in places)
    return f"hydrogen {pair[0]} and {pair[1]}, {edge:.1f} Å", open_source(System(atoms=atoms)).build().hamiltonian


def _atoms_in(fragments):
    return sum(len(FRAGMENTS[name]) for name in fragments)


def metal_ions(random, disorder):
    """Shells under Hund's rule in a crystal field, half filled or with one electron more or less, and hopping."""
    shells = [(5, 5), (3, 3, 4), (3, 3, 4), (3, 4, 4)][random.integers(4)]
    size = sum(shells)
    electrons = size + int(random.integers(-1, 2))
    spin = electrons % 2 + 2 * int(random.choice(3, p=[0.6, 0.25, 0.15]))
    ion = np.repeat(np.arange(len(shells)), shells)
    hopping = random.uniform(0.008, 0.025) * random.normal(size=(size, size)) * (ion[:, None] < ion)
    one_body = hopping + hopping.T + np.diag(random.uniform(0, 0.04, size) * (disorder > 0))
    two_body = np.zeros((size,) * 4)
    for p, q in itertools.product(range(size), repeat=2):
        if ion[p] == ion[q]:
            two_body[p, q, p, q] = two_body[p, q, q, p] = 0.03
            two_body[p, p, q, q] = 0.5 if p == q else 0.44
    one_body -= np.diag(0.41 * np.array(shells)[ion])
    name = f"{electrons} electrons on ions of {', '.join(map(str, shells))} orbitals, 2S = {spin}"
    return name, hamiltonian_from_arrays(one_body, two_body, electrons, spin, 0.0)


def system(number):
    """Its name and its Hamiltonian."""
    kind = (frustrated_lattice, doped_ring, far_fragments, metal_ions)[number % 4]
    disorder = 0.1 * (number // 4 % 2)
    name, hamiltonian = kind(np.random.default_rng(number), disorder)
    return f"{number}: {name}{', distorted' * bool(disorder)}", hamiltonian
