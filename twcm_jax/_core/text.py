"""Plain-text tables."""

from collections.abc import Container, Sequence
from itertools import zip_longest


def table(rows: Sequence[Sequence[str]], *, indent: int = 0, right: Container[int] = ()) -> str:
    """Align the cells in columns: to the right for those in `right`, and otherwise to the left."""
    widths = [max(map(len, column)) for column in zip_longest(*rows, fillvalue="")]

    def line(row: Sequence[str]) -> str:
        cells = (
            c.rjust(widths[i]) if i in right else c.ljust(widths[i]) for i, c in enumerate(row)
        )
        return (" " * indent + "  ".join(cells)).rstrip()

    return "\n".join(map(line, rows))
