"""Amplitudes and excitations: one interface over the back ends Numba, Warp and torch."""

from torch import device as Device  # the name `torch` is taken by the back end

from sannbf_hpc.kernels.interface import Kernels


def make_kernels(backend: str, device: Device, threads: int = 1, workspace: int = 2**28) -> Kernels:
    if backend == "numba":
        from sannbf_hpc.kernels.numba import NumbaKernels

        return NumbaKernels(threads, workspace)
    if backend == "warp":
        from sannbf_hpc.kernels.warp import WarpKernels

        return WarpKernels(device, workspace)
    from sannbf_hpc.kernels.torch import TorchKernels

    return TorchKernels(device, workspace)
