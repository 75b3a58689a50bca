"""Amplitudes and excitations: one interface over Numba (`compiled`), Warp (`fused`) and torch (`batched`)."""

import torch

from sannbf_hpc.kernels.interface import Kernels


def make_kernels(backend: str, device: torch.device, threads: int = 1, workspace: int = 2**28) -> Kernels:
    if backend == "numba":
        from sannbf_hpc.kernels.compiled import CompiledKernels

        return CompiledKernels(threads, workspace)
    if backend == "warp":
        from sannbf_hpc.kernels.fused import FusedKernels

        return FusedKernels(device, workspace)
    from sannbf_hpc.kernels.batched import BatchedKernels

    return BatchedKernels(device, workspace)
