"""Small determinants by Householder reflections, with the batch as the last axis.

LAPACK takes one matrix at a time, and spends longer on the call than on a small matrix.
"""

import torch
from torch import Tensor

from sannbf_hpc.kernels.interface import DeterminantSum

LARGEST = 16


def _eliminate(work: Tensor, steps: int) -> Tensor:
    """Make the first rows of [rows, columns, ...] lower triangular in place, and return their pivots."""
    pivots, least = [], torch.finfo(work.dtype).tiny
    for step in range(steps):
        mirror = work[step, step:]
        head, *tail = mirror.unbind()
        if not tail:
            pivots.append(head)
            break
        first, *others = work[step:, step:].unbind(1)
        along = first * head
        for column, entry in zip(others, tail, strict=True):
            along.addcmul_(column, entry)
        square, along = along[0], along[1:]
        pivots.append(square.sqrt().copysign_(head))
        along.addcmul_(first[1:], pivots[-1]).div_(square.addcmul_(head, pivots[-1]).clamp_min_(least))
        work[step + 1 :, step + 1 :].addcmul_(along[:, None], mirror[1:], value=-1)
    return torch.stack(pivots).double()


def reduced_terms(matrices: Tensor, form: DeterminantSum) -> tuple[Tensor, Tensor]:
    """Sign and log [B, sets, R] of c det(P − u_r Q), from occupied rows [B, sets, N, N]."""
    size, n_alpha, n_beta = form.sector.particles, form.sector.n_alpha, form.sector.n_beta
    work = matrices.new_empty(size + n_beta, size, len(matrices) * form.sets)
    # A product with the identity transposes several times faster than a copy does.
    identity = torch.eye(size, dtype=work.dtype, device=work.device).expand(size, -1, -1)
    torch.bmm(identity, matrices.flatten(0, 1).permute(1, 2, 0), out=work[:size])
    split = form.spin.split
    work[size:, :split], work[size:, split:] = 0, work[n_alpha:size, split:]
    common = _eliminate(work, n_alpha)
    q, p, nodes = work[n_alpha:size, n_alpha:, None], work[size:, n_alpha:, None], matrices.new_tensor(form.spin.nodes)
    own = _eliminate(torch.addcmul(p, q, nodes[:, None], value=-1), n_beta)
    common, own = common.prod(dim=0), own.prod(dim=0)
    terms = common.sign() * own.sign(), common.abs().log() + own.abs().log()
    sign, log = (values.T.reshape(len(matrices), form.sets, len(nodes)) for values in terms)
    return sign, log
