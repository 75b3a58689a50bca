"""Spin-adapted neural-network backflow for strongly correlated molecules.

The public Python interface is what `__all__` names here, and `sannbf_hpc.pyscf.Solver`.
"""

from typing import TYPE_CHECKING, Any

from sannbf_hpc.errors import InputError, SannbfError

if TYPE_CHECKING:
    from sannbf_hpc.api import Run, load, run, run_arrays

__version__ = "0.1.0"
__all__ = ["InputError", "Run", "SannbfError", "load", "run", "run_arrays"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from sannbf_hpc import api  # late, so that the command line starts quickly

    return getattr(api, name)
