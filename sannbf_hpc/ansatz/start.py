"""Starting parameters, and the widening of a trained network."""

import os

import numpy as np

from sannbf_hpc.ansatz.shape import Shape
from sannbf_hpc.hamiltonian.mean_field import MeanField

_OUTPUT_SCALE = float(os.environ.get("X_OUT", 0.02))
# Orthogonal rows, so that the three occupations start equally far apart.
_EMBEDDING = np.eye(3) * float(os.environ.get("X_EMB", 1.7))
_FIRST = float(os.environ.get("X_FIRST", 3.0))


def _random_blocks(shape: Shape, random: np.random.Generator) -> list[np.ndarray]:
    blocks = [random.uniform(-1, 1, block) / np.sqrt(max(block[0] - 1, 1)) for block in shape.blocks]
    if shape.spin_adapted:
        blocks[0] = _EMBEDDING.reshape(1, 9)
        blocks[1] *= _FIRST
    return blocks


def _flat(blocks: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([block.ravel() for block in blocks])


def starting_parameters(shape: Shape, mean_field: MeanField | None, random: np.random.Generator) -> np.ndarray:
    """Random weights. With a mean field, its orbitals are the output bias and the backflow starts small."""
    blocks = _random_blocks(shape, random)
    if mean_field is not None:
        alpha, beta = mean_field.alpha, mean_field.beta
        orbitals = np.hstack([alpha, beta])
        if not shape.spin_adapted:
            orbitals = np.vstack([np.hstack([alpha, 0 * beta]), np.hstack([0 * alpha, beta])])
        sets = np.stack([orbitals] * shape.sets)
        # Equal sets would get equal updates for ever.
        sets[1:] += random.normal(size=sets[1:].shape) * float(os.environ.get("X_SET", 0.02))
        blocks[-1] *= _OUTPUT_SCALE
        blocks[-1][-1] = sets.ravel()
    return _flat(blocks)


def widened(shape: Shape, parameters: np.ndarray, wider: Shape, random: np.random.Generator) -> np.ndarray:
    """The same wavefunction. New units get random inputs, so that they can learn, and zero outputs."""
    blocks = _random_blocks(wider, random)
    ends = np.cumsum([inputs * outputs for inputs, outputs in shape.blocks])
    for new, old, block in zip(blocks, np.split(parameters, ends[:-1]), shape.blocks, strict=True):
        old = old.reshape(block)
        kept = new[:, : block[1]]
        kept[:] = 0
        kept[: block[0] - 1], kept[-1] = old[:-1], old[-1]
    return _flat(blocks)
