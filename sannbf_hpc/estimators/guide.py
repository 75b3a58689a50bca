"""Fitting the guide that steers the semi-stochastic draws.

Most connected configurations have a far smaller amplitude than the sample, and a few a far larger one.
A quadratic form in the occupations predicts which. The estimate is unbiased with any guide.
"""

import torch
from torch import Tensor

from sannbf_hpc.ansatz.state import Measurable
from sannbf_hpc.kernels.bits import unpack
from sannbf_hpc.kernels.interface import GUIDE_RANGE, Excitations, Guide, Selection
from sannbf_hpc.streams import Stream

_SOURCES = 256
_ITERATIONS = 20
_RIDGE = 2.0


def fit_guide(excitations: Excitations, state: Measurable, walkers: Tensor, stream: Stream) -> Guide:
    """Ridge regression of log |Ψ(m) / Ψ(n)| over configurations m connected to some walkers n."""
    size = state.shape.sector.orbitals
    walkers = walkers[:_SOURCES]
    uniform = stream.uniform(torch.arange(len(walkers), device=walkers.device), 1)[0]
    draws = max(2 * size, size**2 / 40)
    selection, pairs = Selection(torch.inf), []
    chunk = max(1, int(2**18 / excitations.expected_connections(selection, draws)))
    for batch, offsets in zip(walkers.split(chunk), uniform.split(chunk), strict=True):
        row = excitations.connect(batch, selection, draws, offsets)
        pairs.append(torch.stack([batch[row.source], row.target]))
    source, target = torch.cat(pairs, dim=1)
    logs = (
        (state.amplitudes(target).log - state.amplitudes(source).log).nan_to_num(0.0).clamp(-8, 8).to(state.precision)
    )

    before, after = (unpack(batch, size).sum(dim=1).to(logs) for batch in (source, target))
    mean = before.mean(dim=0)
    # The change of ½ n J n is change · J · middle. Centring the middle makes the fit well conditioned.
    change = after - before
    constant = change.any(dim=1, keepdim=True).to(logs)
    middle = torch.cat([(after + before) / 2 - mean, constant], dim=1)
    change = torch.cat([change, constant], dim=1)

    def projected(values: Tensor) -> Tensor:
        product = (change * values[:, None]).T @ middle
        product[size, :size] = 0
        return product + product.T

    def predicted(matrix: Tensor) -> Tensor:
        return (change[:, :size] @ matrix[:size] * middle).sum(dim=1) + matrix[size, size] * constant[:, 0]

    # One symmetric matrix holds J, the linear part in its border, and a constant in its corner.
    curvature = (change**2).T @ middle**2
    curvature = curvature + curvature.T + _RIDGE
    fitted, residual = torch.zeros_like(curvature), projected(logs)
    direction, previous = torch.zeros_like(curvature), 1.0
    for _ in range(_ITERATIONS):
        scaled = residual / curvature
        current = float((scaled * residual).sum())
        if not current > 1e-12:
            break
        direction, previous = scaled + current / previous * direction, current
        image = projected(predicted(direction)) + _RIDGE * direction
        step = current / (direction * image).sum()
        fitted, residual = fitted + step * direction, residual - step * image

    quadratic = fitted[:size, :size].double()
    linear = fitted[:size, size].double() - quadratic @ mean.double().nan_to_num(0.0)
    offset = float(fitted[size, size])
    return Guide(linear.cpu().numpy(), quadratic.cpu().numpy(), min(max(-offset, 0.0), GUIDE_RANGE))
