"""Starting parameters, and the enlargement of a trained network."""

import numpy as np

from sannbf_hpc.ansatz.linear_backflow import LinearBackflow
from sannbf_hpc.ansatz.modules import FlatModule
from sannbf_hpc.ansatz.shape import Shape, flat_jastrow, split_blocks
from sannbf_hpc.hamiltonian.integrals import Hamiltonian
from sannbf_hpc.hamiltonian.mean_field import MeanField

_OUTPUT_SCALE = 0.08
# Large enough that the hidden units start out nonlinear, and differ between occupations.
_EMBEDDING_SCALE, _INPUT_SCALE = 1.7, 2.0
_NEW_SET = 1e-3  # of the amplitude of the set that it is a copy of
_KICK = 0.3  # of its orbitals' size: equal sets would get equal updates for ever
_SPLIT = 0.2  # the norm by which the halves of a set move apart. It costs energy as its fourth power
_LARGEST_READING = 0.62  # of a unit that reads one occupation, before its first tanh


def _smoothness(shape: Shape) -> float:
    """At most 1. A step's samples see little of a large system, and rough hidden units put noise in the rest."""
    return max((200 / max(shape.sector.orbitals * shape.sector.particles, 200)) ** 1.3, 0.25)


def _random_blocks(shape: Shape, random: np.random.Generator) -> list[np.ndarray]:
    blocks = [random.uniform(-1, 1, block) / np.sqrt(max(block[0] - 1, 1)) for block in shape.blocks]
    if shape.spin_adapted:
        blocks[0] = np.eye(3).reshape(1, 9) * _EMBEDDING_SCALE
        blocks[1] *= _INPUT_SCALE
    steepness = 2.0 if shape.activation == "tanh" else 1.0  # next to SiLU's
    blocks[shape.spin_adapted] *= _smoothness(shape) / steepness
    return blocks


def _flat(blocks: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([block.ravel() for block in blocks])


def output_scales(shape: Shape, hamiltonian: Hamiltonian) -> np.ndarray:
    """For each output, at most 1: smaller for orbitals far from the Fermi level, such as a core.

    A little noise in their rows would cost hartrees, so they start and move by that much less.
    """
    levels = hamiltonian.even_fock().diagonal()
    distance = np.abs(levels - np.sort(levels)[max(hamiltonian.sector.particles // 2 - 1, 0)])
    by_orbital = 1 / np.maximum(1.0, distance / max(2.5, 1.5 * float(np.median(distance))))
    return np.tile(by_orbital.repeat(shape.sector.particles), shape.sets * (1 if shape.spin_adapted else 2))


def starting_parameters(
    shape: Shape, mean_field: MeanField | None, random: np.random.Generator, scales: np.ndarray | float = 1.0
) -> np.ndarray:
    """Random weights. With a mean field, its orbitals are the output bias and the backflow starts small."""
    blocks = _random_blocks(shape, random)
    if mean_field is not None:
        common, of_pairs = np.hsplit(blocks[-1], [shape.outputs])
        of_pairs[:] = 0
        common *= _backflow_size(shape) * scales
        common[-1] = _starting_bias(shape, mean_field, random, scales)
    return _flat([*blocks, np.zeros(shape.jastrow_size)])


def parameters_of_sets(shape: Shape, sets: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Random hidden layers, and an output that is the orbitals [sets, K, N]. Any noise would spoil so good a start."""
    blocks = _random_blocks(shape, random)
    blocks[-1][:] = 0
    blocks[-1][-1, : shape.outputs] = sets.ravel()
    return _flat([*blocks, np.zeros(shape.jastrow_size)])


def with_linear_backflow(shape: Shape, parameters: np.ndarray, linear: LinearBackflow, strength: float) -> np.ndarray:
    """Starting parameters, changed to give `linear` with `strength` times its doubles. It needs tanh and a Jastrow.

    The first units hand on the sites' occupations. The next tell whether a site is singly occupied: the fit has no
    use for that, but a run has, and would be slow to find it.
    """
    parameters = parameters.copy()
    units = np.arange(len(linear.sites))
    centres = linear.occupations[linear.sites].clip(0, 2)
    single_chances = centres * (1 - centres / 2)
    likeliest = np.argsort(-single_chances.round(6), kind="stable")[: shape.hidden - len(units)]
    sites = np.concatenate([linear.sites, linear.sites[likeliest]])
    levels = np.arange(3)
    readings = np.vstack([levels - centres[:, None], (levels == 1) - single_chances[likeliest, None]])
    gain = _let_units_read(shape, parameters, sites, readings)

    last = split_blocks(shape, parameters)[-1][:, : shape.outputs]
    biases = last[-1].reshape(shape.sets, -1)
    shift = linear.shift + np.tensordot(centres - linear.occupations[linear.sites], linear.slopes, 1)
    biases += (linear.orbitals + strength * shift).ravel() - biases.mean(axis=0)  # sets keep their differences
    last[:-1] = 0
    last[units] = np.tile(strength / gain * linear.slopes.reshape(len(units), -1), shape.sets)
    offsets = linear.occupations - shape.sector.particles / shape.sector.orbitals
    flat_jastrow(shape, parameters)[:] = strength * np.vstack([linear.jastrow, -2 * linear.jastrow @ offsets]).ravel()
    return parameters


def _let_units_read(shape: Shape, parameters: np.ndarray, sites: np.ndarray, readings: np.ndarray) -> float:
    """Make unit u of the last hidden layer a gain, which is returned, times readings[u, occupation of sites[u]].

    Readings lie within ±2. An occupation has three values, so the first layer can undo every tanh.
    """
    _, first, *middle, _ = split_blocks(shape, parameters)
    units = np.arange(len(sites))
    largest = _LARGEST_READING
    for _ in range(shape.layers):
        largest = np.tanh(largest)
    gain = largest / 2
    readings = gain * readings
    for _ in range(shape.layers):
        readings = np.arctanh(readings)
    for layer in (first, *middle):
        layer[:, units] = 0
    first[3 * sites[:, None] + np.arange(3), units[:, None]] = readings / _EMBEDDING_SCALE
    for layer in middle:
        layer[units, units] = 1
    return gain


def module_parameters(
    shape: Shape, module: FlatModule, mean_field: MeanField | None, random: np.random.Generator, scales: np.ndarray
) -> np.ndarray:
    """The module's own values and a bias. With a mean field, its outputs start as small as a perceptron's."""
    if mean_field is None:
        return _flat([module.starting_vector(None), np.zeros(shape.outputs)])
    return _flat(
        [module.starting_vector(0.4 * _backflow_size(shape)), _starting_bias(shape, mean_field, random, scales)]
    )


def _backflow_size(shape: Shape) -> float:
    """Random outputs excite every particle into every orbital, so larger systems get less."""
    excitations = shape.sector.particles * (shape.sector.orbitals - shape.sector.particles / 2)
    return _OUTPUT_SCALE * 160 / max(excitations, 160) * _smoothness(shape)


def _starting_bias(
    shape: Shape, mean_field: MeanField, random: np.random.Generator, scales: np.ndarray | float
) -> np.ndarray:
    alpha, beta = mean_field.alpha, mean_field.beta
    orbitals = mean_field.orbitals
    if not shape.spin_adapted:
        orbitals = np.vstack([np.hstack([alpha, 0 * beta]), np.hstack([0 * alpha, beta])])
    # Equal sets would get equal updates for ever.
    noise = random.normal(size=shape.outputs) * _backflow_size(shape) * scales / 4 * (shape.sets > 1)
    return np.tile(orbitals.ravel(), shape.sets) + noise


def widened(shape: Shape, parameters: np.ndarray, wider: Shape, random: np.random.Generator) -> np.ndarray:
    """The same wavefunction. New units get random inputs, so that they can learn, and zero outputs."""
    blocks = _random_blocks(wider, random)
    for new, old in zip(blocks, split_blocks(shape, parameters), strict=True):
        kept = new[:, : old.shape[1]]
        kept[:] = 0
        kept[: len(old) - 1], kept[-1] = old[:-1], old[-1]
    return _flat([*blocks, flat_jastrow(shape, parameters)])


def with_twice_the_sets(shape: Shape, parameters: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """All but the same wavefunction. Each new set is a shaken copy of an old one, whose first orbital is tiny."""
    *hidden, last = split_blocks(shape, parameters)
    old = last.reshape(len(last), 1 + shape.pair_rows, shape.sets, -1, shape.sector.particles)
    new = old.copy()
    orbitals = new[-1, 0]
    orbitals += _KICK * orbitals.std(axis=(1, 2), keepdims=True) * random.normal(size=orbitals.shape)
    new[..., 0] *= _NEW_SET
    return _flat([*hidden, np.concatenate([old, new], axis=2), flat_jastrow(shape, parameters)])


def with_sets_split(shape: Shape, parameters: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """The same wavefunction to first order. Each set becomes two, which lie on either side of it."""
    *hidden, last = split_blocks(shape, parameters)
    old = last.reshape(len(last), 1 + shape.pair_rows, shape.sets, -1, shape.sector.particles)
    apart = np.zeros_like(old)
    apart[-1, 0] = random.normal(size=old.shape[2:]) * _SPLIT / np.sqrt(old[-1, 0, 0].size)
    return _flat([*hidden, np.concatenate([old + apart, old - apart], axis=2), flat_jastrow(shape, parameters)])


def reordered(shape: Shape, parameters: np.ndarray, sources: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """The same SA-NNBF perceptron, where orbital p is signs[p] times what was orbital sources[p]."""
    embedding, first, *middle, last = split_blocks(shape, parameters)
    inputs = np.append(3 * sources[:, None] + np.arange(3), -1)
    rows = last.reshape(len(last), -1, len(sources), shape.sector.particles)[:, :, sources] * signs[:, None]
    jastrow = flat_jastrow(shape, parameters).reshape(-1, len(sources))[:, sources]
    return _flat(
        [embedding, first[inputs], *middle, rows, jastrow[np.append(sources, -1)] if shape.jastrow else jastrow]
    )
