"""Small deterministic fits, done once before any sampling."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from sannbf_hpc.parallel import borrowed_threads


def minimum_from_zero(
    loss: Callable[[Tensor], Tensor], size: int, iterations: int, tolerance: float, has_to_end: Callable[[], bool]
) -> Tensor:
    """By L-BFGS, until it `has_to_end` or an iteration gains less than `tolerance` times max(|loss|, 1)."""
    from scipy.optimize import minimize

    def with_gradient(vector: np.ndarray) -> tuple[float, np.ndarray]:
        leaf = torch.from_numpy(vector).requires_grad_()
        value = loss(leaf)
        return value.item(), torch.autograd.grad(value, leaf)[0].numpy()

    def after_iteration(_: np.ndarray) -> None:
        if has_to_end():
            raise StopIteration

    options = {"maxiter": iterations, "ftol": tolerance, "maxcor": 20}
    with borrowed_threads(), torch.enable_grad():
        torch.set_num_threads(1)  # the same bits on any number of cores
        found = minimize(
            with_gradient, np.zeros(size), jac=True, method="L-BFGS-B", options=options, callback=after_iteration
        )
    return torch.from_numpy(found.x)
