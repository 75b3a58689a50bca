"""The record of an optimization, step by step."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np


class StepRecord(NamedTuple):
    """A row of the history. NaN stands for what was not measured at this step.

    Attributes:
        variance: Of the local energies as they were drawn. `noise` is the part that the draws add.
        distinct: The configurations that the `walkers` stood on.
        gap: The `excitation_energy`.
        seconds: Since the stage began.
        control: The multiple of the control variate, where it was in use.
        change, signal: Of the last direction, as in `LastDirection`.
        images: The order of the group that the state is projected on.
        moves: Of a walker in this step.
        leaps: How many trials have led to a lower state.
        of_rules: The columns of the adaptive rules, by name.
    """

    energy: float
    variance: float
    acceptance: float = math.nan
    distinct: float = math.nan
    exponent: float = math.nan
    rate: float = math.nan
    s2: float = math.nan
    s2_error: float = math.nan
    noise: float = math.nan
    gap: float = math.nan
    seconds: float = math.nan
    damping: float = math.nan
    draws: float = math.nan
    control: float = math.nan
    walkers: float = math.nan
    hidden: float = math.nan
    change: float = math.nan
    signal: float = math.nan
    pair_freedom: float = math.nan
    images: float = math.nan
    moves: float = math.nan
    momentum: float = math.nan
    whitening: float = math.nan
    leaps: float = math.nan
    of_rules: Mapping[str, float] = {}

    def columns(self) -> dict[str, float]:
        """All of its numbers, by name."""
        own = self._asdict()
        of_rules = own.pop("of_rules")
        return own | of_rules

    @staticmethod
    def of_columns(columns: Mapping[str, float]) -> "StepRecord":
        own = {name: value for name, value in columns.items() if name in StepRecord._fields}
        return StepRecord(**own, of_rules={name: value for name, value in columns.items() if name not in own})


History = Sequence[StepRecord]


def trace(history: History, column: str) -> np.ndarray:
    return np.array([getattr(row, column) for row in history], float)


def since_restart(history: History) -> History:
    """The steps since a projection or a leap. Either takes soft excitations out at once, so earlier steps mislead."""
    marks = np.nan_to_num(trace(history, "images"), nan=1.0), np.nan_to_num(trace(history, "leaps"))
    changes = np.flatnonzero(np.diff(marks).any(axis=0))
    return history[changes[-1] + 1 :] if len(changes) else history


def as_columns(history: History) -> tuple[list[str], np.ndarray]:
    """Return the names of all the columns, and an array [steps, columns] with NaN where a step lacks one."""
    rows = [record.columns() for record in history]
    names = list(dict.fromkeys(name for row in [StepRecord(0.0, 0.0).columns(), *rows] for name in row))
    return names, np.array([[row.get(name, math.nan) for name in names] for row in rows], float).reshape(-1, len(names))
