"""A determinant sum and a perceptron as kernels read them, and the places of a block's work in its memory."""

from typing import Any, NamedTuple

import numpy as np
import torch
import warp as wp
from torch import Tensor

from sannbf_hpc.kernels.interface import DeterminantSum, Perceptron
from sannbf_hpc.kernels.warp.runtime import array


@wp.struct
class Form:
    """A `DeterminantSum`. A block's memory starts with the N occupied places, spin × K + orbital; the rest is `_at`."""

    orbitals: int
    n_alpha: int
    n_beta: int
    sets: int
    beta_row: int
    split: int
    irrep: int
    labels: wp.array[wp.int32]
    coefficients: wp.array[wp.float64]
    nodes: wp.array[wp.float64]
    spinors: wp.array3d[wp.float64]
    is_reduced: bool
    matrix_at: int
    terms_at: int
    pivots_at: int
    network_at: int


@wp.struct
class Network:
    """Where the parts of a `Perceptron` lie in one vector of weights, which starts with its table."""

    hidden: int
    inner_layers: int
    is_tanh: bool
    has_jastrow: bool
    offset_at: int
    inner_at: int
    output_at: int
    pair_output_at: int
    jastrow_at: int


def laid_out_form(given: DeterminantSum, device: torch.device) -> Any:
    sector = given.sector
    spin = given.spin
    size = sector.particles
    form = Form()
    form.orbitals = sector.orbitals
    form.n_alpha = sector.n_alpha
    form.n_beta = sector.n_beta
    form.sets = given.sets
    form.beta_row = given.beta_row
    form.irrep = sector.irrep
    form.is_reduced = spin.nodes is not None and sector.n_beta > 0
    form.split = spin.split if form.is_reduced else 0
    form.labels = array(torch.tensor(sector.labels or (0,) * sector.orbitals, dtype=torch.int32, device=device))
    form.coefficients = array(torch.tensor(spin.coefficients, device=device))
    form.nodes = array(torch.tensor(np.zeros(1) if spin.nodes is None else spin.nodes, device=device))
    form.spinors = array(torch.tensor(spin.spinors, device=device))
    # Rows have an odd length, so that lanes on neighbouring rows use different banks of shared memory.
    terms = spin.terms * sector.n_beta * (sector.n_beta | 1) if form.is_reduced else size * (size | 1)
    form.matrix_at = size
    form.terms_at = form.matrix_at + (size + sector.n_beta) * (size | 1)
    form.pivots_at = form.terms_at + terms
    form.network_at = form.pivots_at + size + spin.terms * sector.n_beta
    return form


class DeviceWeights(NamedTuple):
    network: Any
    values: Tensor


def laid_out_weights(given: Perceptron) -> DeviceWeights:
    *inner, output = given.layers
    network = Network()
    network.hidden = len(given.offset)
    network.inner_layers = len(inner)
    network.is_tanh = given.activation == "tanh"
    network.has_jastrow = given.jastrow is not None
    network.offset_at = given.table.numel()
    network.inner_at = network.offset_at + len(given.offset)
    network.output_at = network.inner_at + sum(layer.numel() for layer in inner)
    network.pair_output_at = network.output_at + (0 if given.pair_layer is None else output.numel())
    network.jastrow_at = network.pair_output_at + output.numel()
    parts = [given.table, given.offset, *given.layers, given.pair_layer, given.jastrow]
    return DeviceWeights(network, torch.cat([part.flatten() for part in parts if part is not None]))


def block_memory(form: Any, hidden: int = 0) -> int:
    """The numbers that one block works with: two layers' activations and each particle's Jastrow term come last."""
    return form.network_at + 2 * hidden + form.n_alpha + form.n_beta
