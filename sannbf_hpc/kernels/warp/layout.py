"""A determinant sum as kernels read it."""

from typing import Any

import numpy as np
import torch
import warp as wp

from sannbf_hpc.kernels.interface import DeterminantSum
from sannbf_hpc.kernels.warp.runtime import array


@wp.struct
class Form:
    """A `DeterminantSum`."""

    orbitals: int
    n_alpha: int
    n_beta: int
    sets: int
    beta_row: int
    coefficients: wp.array[wp.float64]
    nodes: wp.array[wp.float64]
    spinors: wp.array3d[wp.float64]


def laid_out_form(given: DeterminantSum, device: torch.device) -> Any:
    spin = given.spin
    form = Form()
    form.orbitals = given.sector.orbitals
    form.n_alpha = given.sector.n_alpha
    form.n_beta = given.sector.n_beta
    form.sets = given.sets
    form.beta_row = given.beta_row
    form.coefficients = array(torch.tensor(spin.coefficients, device=device))
    form.nodes = array(torch.tensor(np.zeros(1) if spin.nodes is None else spin.nodes, device=device))
    form.spinors = array(torch.tensor(spin.spinors, device=device))
    return form
