"""Starting Warp, and launching its kernels on torch's tensors and in the order of torch's stream."""

import os
from collections.abc import Sequence
from functools import cache
from typing import Any, TypeAlias

import torch
import warp as wp
from torch import Tensor

from sannbf_hpc.errors import InputError
from sannbf_hpc.kernels.cache import cache_folder

#: For each module of kernels. Nothing is differentiated through them, and unrolling would only cost registers.
OPTIONS = {"enable_backward": False, "max_unroll": 0}
Table: TypeAlias = wp.array2d[wp.float64]
_ENTRY = "return table.data[(unsigned)row * (unsigned)table.shape[1] + (unsigned)column];"


@wp.func_native(_ENTRY)
def entry(table: Table, row: int, column: int) -> wp.float64:
    """Of a contiguous table of under 2³² numbers. Warp's own indexing is too slow for inner loops."""
    ...


@wp.func_native(_ENTRY)
def integer_entry(table: wp.array2d[wp.int32], row: int, column: int) -> int: ...  # type: ignore[empty-body]


@cache
def start() -> None:
    """This must come before any tensor is handed over."""
    wp.config.log_level = wp.LOG_WARNING
    wp.config.enable_cpu_blocks = True
    wp.config.cuda_output = "cubin"  # PTX would be for an older card, and the driver might spill the matrices' rows
    # A card that reads a tensor of the host's fails in all that the process asks of it afterwards.
    wp.config.launch_array_access_mode = wp.config.LaunchArrayAccessMode.STRICT
    if wp.config.kernel_cache_dir is None and "WARP_CACHE_PATH" not in os.environ and (folder := cache_folder("warp")):
        wp.config.kernel_cache_dir = str(folder)
    wp.init()


def require_device(device: torch.device) -> None:
    start()
    if device.type == "cuda" and not wp.is_cuda_available():
        raise InputError(
            f"Warp {wp.__version__} cannot use this GPU, probably since the driver is older than its wheel needs. "
            'Update the driver, or set ansatz.backend = "torch".'
        )


def array(tensor: Tensor) -> Any:
    """A view, which keeps the tensor alive."""
    return wp.from_torch(tensor.contiguous(), requires_grad=False)


@cache
def _warp_stream(stream: torch.cuda.Stream) -> Any:
    """Warp registers each new wrapper with the driver."""
    return wp.stream_from_torch(stream)


def launch(
    kernel: Any, threads: Sequence[int], device: torch.device, *arguments: Any, lanes: int | None = None
) -> None:
    """With `lanes`, the `threads` come in blocks of so many that share memory and barriers.

    Tensors that the kernel writes must be contiguous.
    """
    if 0 in threads:
        return
    is_cuda = device.type == "cuda"
    wp.launch(
        kernel,
        list(threads),
        [array(own) if isinstance(own, Tensor) else own for own in arguments],
        device=wp.device_from_torch(device),
        stream=_warp_stream(torch.cuda.current_stream(device)) if is_cuda else None,
        block_dim=lanes or (128 if is_cuda else 1),
    )
