"""Amplitudes and excitations: one interface, a Numba side (`compiled`) and a torch side (`batched`)."""

import torch

from sannbf_hpc.kernels.interface import Kernels


def make_kernels(backend: str, device: torch.device, threads: int = 1, workspace: int = 2**28) -> Kernels:
    if backend == "numba":
        from sannbf_hpc.kernels.compiled import CompiledKernels

        return CompiledKernels(threads, workspace)
    from sannbf_hpc.kernels.batched import BatchedKernels

    return BatchedKernels(device, workspace)
