"""One pass over a Dask frame: a job runs on each partition, and its results are added up."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from berhureg.execution import Progress, single_threaded

_FAN_IN = 8
"""Results are added this many at a time, so that no worker holds those of all partitions."""

Job = Callable[[pd.DataFrame, int], Any]
"""Takes a partition and its number."""


def added(*parts: Any) -> Any:
    """Add results entry by entry, through any dicts, lists and tuples. None adds nothing."""
    parts = tuple(part for part in parts if part is not None)
    if len(parts) < 2:
        return parts[0] if parts else None
    first = parts[0]
    if isinstance(first, dict):
        keys = dict.fromkeys(key for part in parts for key in part)
        return {key: added(*(part.get(key) for part in parts)) for key in keys}
    if type(first) in (list, tuple):
        return type(first)(added(*entries) for entries in zip(*parts, strict=True))
    return sum(parts[1:], first)


@dataclass(frozen=True)
class Gathered:
    """Items that are strung together, where numbers would be added."""

    items: tuple[Any, ...]

    def __add__(self, other: Gathered) -> Gathered:
        return Gathered(self.items + other.items)


class _Opaque:
    """Keeps Dask from searching a job for collections, and from hashing its arrays."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self._token = uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self._token


def _run(frame: pd.DataFrame, shared: _Opaque, number: int = 0) -> Any:
    with single_threaded():
        return shared.job(frame, number)


@dataclass(eq=False)
class Passes:
    """Runs jobs on some `columns` of a Dask `frame`, by whichever scheduler is active."""

    frame: Any
    columns: list[str]
    progress: Progress = field(default_factory=Progress)
    count: int = 0

    def projected(self, more: Sequence[str] = ()) -> Any:
        """Return the frame with only the columns that are read, so that no others are loaded."""
        wanted = {*self.columns, *more}
        return self.frame[[label for label in self.frame.columns if str(label) in wanted]]

    def tasks(self, job: Job, more: Sequence[str] = ()) -> list[Any]:
        """Return the delayed result of a job on each partition, which may need `more` columns."""
        import dask

        shared = dask.delayed(_Opaque(job), traverse=False)
        parts = enumerate(self.projected(more).to_delayed())
        return [dask.delayed(_run)(part, shared, number) for number, part in parts]

    def computed(self, task: Any) -> Any:
        """Compute the end of one pass."""
        result = task.compute()
        self.count += 1
        self.progress.advance()
        return result

    def run(self, job: Job) -> Any:
        """Return the sum of a job's results."""
        return self.computed(reduced(self.tasks(job), added))

    def series(self, job: Job, name: str | None = None) -> Any:
        """Return a lazy Series, of which the job gives each partition."""
        frame = self.projected()
        meta = pd.Series([], frame._meta.index, float, name)
        return frame.map_partitions(_run, _Opaque(job), meta=meta)


def reduced(tasks: list[Any], merge: Callable[..., Any]) -> Any:
    """Merge delayed results in a tree. Its shape, and so its rounding, is the same every time."""
    import dask

    while True:
        groups = (tasks[start : start + _FAN_IN] for start in range(0, len(tasks), _FAN_IN))
        tasks = [dask.delayed(merge)(*group) for group in groups]
        if len(tasks) == 1:
            return tasks[0]
