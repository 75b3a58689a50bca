"""One configuration's amplitude from the perceptron's weights. Only the occupied rows of its output are worked out."""

from typing import Any

import warp as wp

from sannbf_hpc.kernels.warp.determinants import (
    Lane,
    Scaled,
    Work,
    barrier,
    list_places,
    orbital_row,
    plus_set,
    sign_and_log,
    store_element,
)
from sannbf_hpc.kernels.warp.layout import Form, Network
from sannbf_hpc.kernels.warp.strings import Strings, has


@wp.func
def activated(network: Network, total: Any) -> Any:
    if network.is_tanh:
        return wp.tanh(total)
    return total / (type(total)(1.0) + wp.exp(-total))


@wp.func
def through_layer(weights: Work, at: int, outputs: int, output: int, work: Work, inputs_at: int, inputs: int) -> Any:
    total = weights[at + inputs * outputs + output]
    for unit in range(inputs):
        total += work[inputs_at + unit] * weights[at + unit * outputs + output]
    return total


@wp.func
def last_hidden_layer(
    form: Form, network: Network, weights: Work, strings: Strings, row: int, work: Work, lane: Lane
) -> int:
    """Returns where its activations lie."""
    hidden = network.hidden
    for unit in range(lane.number, hidden, lane.count):
        total = weights[network.offset_at + unit]
        for particle in range(form.n_alpha + form.n_beta):
            place = int(work[particle])
            # A spin-adapted network has one row for a first particle in an orbital, and one for a second.
            if form.beta_row == 0 and not has(strings, row, 0, place % form.orbitals):
                place = place % form.orbitals
            total += weights[place * hidden + unit]
        work[form.network_at + unit] = activated(network, total)
    for layer in range(network.inner_layers):
        barrier()
        at = network.inner_at + layer * (hidden + 1) * hidden
        for unit in range(lane.number, hidden, lane.count):
            inner = through_layer(weights, at, hidden, unit, work, form.network_at + (layer % 2) * hidden, hidden)
            work[form.network_at + ((layer + 1) % 2) * hidden + unit] = activated(network, inner)
    barrier()
    return form.network_at + (network.inner_layers % 2) * hidden


@wp.func
def jastrow_exponent(form: Form, network: Network, weights: Work, work: Work, lane: Lane) -> wp.float64:
    size = form.n_alpha + form.n_beta
    terms_at = form.network_at + 2 * network.hidden
    for particle in range(lane.number, size, lane.count):
        column = network.jastrow_at + int(work[particle]) % form.orbitals
        total = weights[column + form.orbitals * form.orbitals]
        for other in range(size):
            total += weights[column + (int(work[other]) % form.orbitals) * form.orbitals]
        work[terms_at + particle] = total
    barrier()
    exponent = wp.float64(0.0)
    for particle in range(size):
        exponent += wp.float64(work[terms_at + particle])
    return exponent


@wp.func
def from_network(
    form: Form, network: Network, weights: Work, strings: Strings, row: int, work: Work, lane: Lane
) -> Scaled:
    size = form.n_alpha + form.n_beta
    rows = form.orbitals + form.beta_row
    list_places(form, strings, row, work, lane)
    hidden_at = last_hidden_layer(form, network, weights, strings, row, work, lane)
    total = Scaled()
    for number in range(form.sets):
        for item in range(lane.number, size * size, lane.count):
            place = int(work[item // size])
            output = (number * rows + orbital_row(form, place)) * size + item % size
            outputs = form.sets * rows * size
            layer_at = network.output_at
            if has(strings, row, 1 - place // form.orbitals, place % form.orbitals):
                layer_at = network.pair_output_at
            value = through_layer(weights, layer_at, outputs, output, work, hidden_at, network.hidden)
            store_element(form, work, item // size, item % size, value)
        total = plus_set(total, form, work, lane)
    result = sign_and_log(total)
    if network.has_jastrow:
        result = Scaled(result[0], result[1] + jastrow_exponent(form, network, weights, work, lane))
    return result
