"""What PySCF keeps as `mc.ci`.

It must be an array, or CASSCF drops it between its iterations, and `chk_ci` stores nothing but the array. So its bytes
are the state's number and a stored record of the whole solution, and a plain copy of them can be read back.
"""

from pathlib import Path
from typing import Any

import numpy as np

from sannbf_hpc.errors import InputError
from sannbf_hpc.parallel import World
from sannbf_hpc.pyscf.solution import Solution, restored
from sannbf_hpc.solver.memory import Hardware
from sannbf_hpc.solver.stages import Stage, kind_of
from sannbf_hpc.store.files import Record, prefixed, read_record, record_image, under
from sannbf_hpc.store.json_values import from_json, to_json
from sannbf_hpc.store.stages import saved_from, stage_record

_HDF5_SIGNATURE = b"\x89HDF"


class Vector(np.ndarray):
    """[1, bytes], since PySCF tells a list of states from one by whether an element's first row is an array."""

    solution: Solution | None = None


def vectors_of(solution: Solution) -> list[Vector]:
    """One for each state. Those between CASSCF's orbital updates are never stored, and skip that work."""
    image = b"" if solution.is_provisional else bytes(record_image(_record(solution)))
    vectors = []
    for root in range(len(solution.states)):
        vector = np.frombuffer(bytes([root]) + image, np.uint8)[None].view(Vector)
        vector.solution = solution
        vectors.append(vector)
    return vectors


def is_ours(given: Any) -> bool:
    if isinstance(given, Vector) and given.solution is not None:
        return True
    return isinstance(given, np.ndarray) and given.dtype == np.uint8 and given.ravel()[1:5].tobytes() == _HDF5_SIGNATURE


class Reader:
    """Finds the solution of a vector. It keeps the last that it had to read from bytes, for that one's other states."""

    def __init__(self, world: World, hardware: Hardware) -> None:
        self._world = world
        self._hardware = hardware
        self._last: tuple[bytes, Solution] | None = None

    def __call__(self, given: Any) -> tuple[Solution, int]:
        """The solution, and the number of the state in it."""
        if not is_ours(given) or given.ndim > 2:
            raise InputError(
                "This is not one state of the SA-NNBF solver. Give `mc.ci` as its `kernel` left it, or one element of "
                "that where there are several roots."
            )
        root = int(given.flat[0])
        if isinstance(given, Vector) and given.solution is not None:
            return given.solution, root
        image = given.tobytes()[1:]
        if self._last is None or self._last[0] != image:
            self._last = image, self._solution_from(read_record(Path("mc.ci"), image))
        return self._last[1], root

    def _solution_from(self, record: Record) -> Solution:
        stages = [from_json(Stage, table) for table in record.meta["stages"]]
        kept = {
            name: saved_from(kind_of(name), Record(meta, under(f"{name}.", record.arrays)))
            for name, meta in record.meta["work"].items()
        }
        driver = restored(self._world, stages, self._hardware, kept)
        return Solution(driver, record.meta["is_delocalized"], record.meta["steps"])


def _record(solution: Solution) -> Record:
    work = {}
    arrays: dict[str, np.ndarray] = {}
    for name, saved in solution.driver.finished().items():
        if name != "result":
            work[name], own = stage_record(kind_of(name), saved)
            arrays |= prefixed(f"{name}.", own)
    facts = {"is_delocalized": solution.is_delocalized, "steps": solution.steps}
    return Record(facts | {"stages": to_json(list(solution.driver.stages)), "work": work}, arrays)
