"""Markdown tables of figures that are pooled over groups of cases."""

from collections.abc import Callable, Sequence

from benchmarks.cases import Case

Row = dict[str, float]
# For each column: its format, the figure behind it, and how the cases are pooled.
Columns = dict[str, tuple[str, str, Callable[[list[float]], float]]]


def grouped(rows: Sequence[tuple[Case, Row]], by: Sequence[str]) -> dict[str, list[Row]]:
    """The rows by each of the attributes `by` of their case, then by coils, and then all."""
    groups: dict[str, list[Row]] = {}
    for attribute in by:
        for case, row in rows:
            groups.setdefault(getattr(case, attribute), []).append(row)
    groups["**one coil**"] = [row for case, row in rows if len(case.kspace) == 1]
    groups["**several coils**"] = [row for case, row in rows if len(case.kspace) > 1]
    return groups | {"**all**": [row for _, row in rows]}


def print_table(groups: dict[str, list[Row]], columns: Columns) -> None:
    print("\n| |", " | ".join(columns), "|\n|" + " --- |" * (len(columns) + 1))
    for name, rows in groups.items():
        cells = (format(pool([r[key] for r in rows]), form) for form, key, pool in columns.values())
        print("|", " | ".join([name, *cells]), "|")
