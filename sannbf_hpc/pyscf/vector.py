"""What PySCF keeps as `mc.ci`.

It must be an array, or CASSCF drops it between its iterations, and `chk_ci` stores nothing but the array. So its bytes
are the state's number and a stored record of the whole solution, and a plain copy of them can be read back.
"""

from pathlib import Path
from typing import Any

import numpy as np

from sannbf_hpc.errors import InputError
from sannbf_hpc.parallel import World, borrowed_threads
from sannbf_hpc.pyscf.ci_vector import pyscf_vector, vector_length
from sannbf_hpc.pyscf.solution import Solution, restored
from sannbf_hpc.settings.choices import Choices
from sannbf_hpc.solver.memory import Hardware
from sannbf_hpc.solver.recipes import LARGEST_SUMMED_SPACE
from sannbf_hpc.solver.stages import Conclude, stage_named
from sannbf_hpc.store.files import Record, prefixed, read_record, record_image, under
from sannbf_hpc.store.json_values import from_json, to_json
from sannbf_hpc.store.migration import current_stages
from sannbf_hpc.store.stages import saved_from, stage_record

_HDF5_SIGNATURE = b"\x89HDF"


class Vector(np.ndarray):
    """[1, bytes], since PySCF tells a list of states from one by whether an element's first row is an array."""

    solution: Solution | None = None
    root = 0
    twice_sz: int | None = None

    def __deepcopy__(self, memo: Any) -> "Vector":
        """Return one whose elements are the CI vector, where that fits in memory, and which still knows its solution.

        MC-PDFT takes a deep copy of a finished calculation's state, and hands that to PySCF's own solver.
        """
        solution = self.solution
        if solution is None or vector_length(solution.sector) > LARGEST_SUMMED_SPACE:
            copy = self.copy()
        else:
            with borrowed_threads():
                copy = pyscf_vector(solution.subjects[self.root], self.twice_sz).view(Vector)
        vars(copy).update(vars(self))
        return copy


def vectors_of(solution: Solution, twice_sz: int | None) -> list[Vector]:
    """Return one for each state, for a caller with this 2 S_z.

    Those between CASSCF's orbital updates are never stored, and skip that work.
    """
    image = b"" if solution.is_provisional else bytes(record_image(_record(solution)))
    vectors = []
    for root in range(len(solution.states)):
        vector = np.frombuffer(bytes([root]) + image, np.uint8)[None].view(Vector)
        vector.solution = solution
        vector.root = root
        vector.twice_sz = twice_sz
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
        if isinstance(given, Vector) and given.solution is not None:
            return given.solution, given.root
        image = given.tobytes()[1:]
        if self._last is None or self._last[0] != image:
            self._last = image, self._solution_from(read_record(Path("mc.ci"), image))
        return self._last[1], int(given.flat[0])

    def _solution_from(self, record: Record) -> Solution:
        tables = current_stages(record.meta["stages"])
        stages = [stage_named(own["name"], own["needs"], from_json(Choices, own["choices"])) for own in tables]
        kept = {
            stage.name: saved_from(stage, Record(meta, under(f"{stage.name}.", record.arrays)))
            for stage in stages
            if (meta := record.meta["work"].get(stage.name))
        }
        driver = restored(self._world, stages, self._hardware, kept)
        return Solution(driver, record.meta["is_delocalized"], record.meta["steps"])


def _record(solution: Solution) -> Record:
    work = {}
    arrays: dict[str, np.ndarray] = {}
    stages = solution.driver.stages
    for stage in stages:
        if not isinstance(stage, Conclude):
            work[stage.name], own = stage_record(stage, solution.driver.listener.require(stage.name))
            arrays |= prefixed(f"{stage.name}.", own)
    tables = [{"name": stage.name, "needs": stage.needs, "choices": to_json(stage.choices)} for stage in stages]
    facts = {"is_delocalized": solution.is_delocalized, "steps": solution.steps}
    return Record(facts | {"stages": tables, "work": work}, arrays)
