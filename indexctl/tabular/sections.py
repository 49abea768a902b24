"""The first of several tables in one file, as in a broker's export of positions and then transactions."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from indexctl.tabular.layout import HEADER_SEARCH_ROWS, Cells, filled, known_count, names_only

ANOTHER_TABLE = "another table"


class Section(NamedTuple):
    """A table's place among a file's rows: its header, and the first row that is no longer its own."""

    header: int
    stop: int


def first_table(rows: Sequence[Cells], needs: Sequence[Collection[str]], known: Collection[str]) -> Section | None:
    """The first table whose header has a name from each of `needs`. It ends where one with another header starts."""
    for start, row in enumerate(rows[:HEADER_SEARCH_ROWS] if needs else ()):
        if all(known_count(row, names) for names in needs):
            return Section(start, _stop(rows, start, known))
    return None


def _stop(rows: Sequence[Cells], start: int, known: Collection[str]) -> int:
    header = filled(rows[start])
    for at in range(start + 1, len(rows)):
        cells = filled(rows[at])
        if len(cells) > 1 and cells != header and names_only(cells, known):
            # Its titles go with it, back to the empty row that parts the two tables.
            stop = at
            for above in range(at - 1, start, -1):
                if len(filled(rows[above])) > 1:
                    break
                if not filled(rows[above]):
                    stop = above
            return stop
    return len(rows)
