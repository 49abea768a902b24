"""memory.parquet: the values that a review keeps for the next."""

import io

import numpy as np
import polars as pl

from indexctl.market.tables import as_array
from indexctl.publish.compare import Difference
from indexctl.publish.encoding import Parquet, column
from indexctl.review.memory import Memory, Remembered, differing_fields

MEMORY = "memory.parquet"
_VALUE_COLUMNS = {"f": "number", "b": "condition", "O": "text"}  # by numpy's letter for the type


def memory_table(memory: Memory) -> Parquet:
    """A row for each field and security, with the value under its type. A figure of the index has one row, no id."""
    frames = []
    for name, (ids, values, is_of_index) in sorted(memory.items()):
        kind = _VALUE_COLUMNS[values.dtype.kind]
        rows = [column("id", [""] if is_of_index else ids), column(kind, values[:1] if is_of_index else values)]
        frames.append(pl.DataFrame(rows).select(pl.lit(name).alias("field"), pl.lit(kind).alias("type"), pl.all()))
    return Parquet(pl.concat(frames, how="diagonal", rechunk=True))


def read_memory(content: bytes) -> Memory:
    memory = {}
    for (name, kind), rows in pl.read_parquet(io.BytesIO(content)).partition_by("field", "type", as_dict=True).items():
        ids = as_array(rows["id"])
        memory[str(name)] = Remembered(ids, as_array(rows[str(kind)]), is_of_index=bool(np.all(ids == "")))
    return memory


def compare_memories(stored: Memory, fresh: Memory) -> list[Difference]:
    """With the same weights, a review is still out of date if it hands other values to the next."""
    return [Difference("file", MEMORY, f"other values of '{name}'") for name in differing_fields(stored, fresh)]
