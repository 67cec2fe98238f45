"""Writing the benchmarks' tables."""

import csv
from pathlib import Path
from typing import Any

Rows = list[dict[str, Any]]


def write_rows(path: Path, rows: Rows) -> None:
    """Write rows as CSV, to four decimals. A column that a row lacks is left blank."""
    columns = dict.fromkeys(column for row in rows for column in row)
    path.parent.mkdir(parents=True, exist_ok=True)
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, columns, lineterminator="\n")
        writer.writeheader()
        for row in rows:
            writer.writerow({k: round(v, 4) if isinstance(v, float) else v for k, v in row.items()})
    print(f"wrote {path}")


def update_table(path: Path, rows: Rows, n_keys: int = 1) -> None:
    """Write rows, known by their first cells, over the table that is there.

    A cell that is None or missing keeps its old value, and a row or column without any is left out.
    """
    old = {}
    if path.exists():
        with open(path, newline="", encoding="utf-8") as file:
            old = {tuple(row.values())[:n_keys]: row for row in csv.DictReader(file)}
    merged = []
    for row in rows:
        kept = old.pop(tuple(map(str, row.values()))[:n_keys], {})
        merged.append(row | kept | {k: v for k, v in row.items() if v is not None})
    order = dict.fromkeys(column for row in merged for column in row)
    filled = [{k: v for k, v in row.items() if v not in (None, "")} for row in merged]
    filled = [row for row in filled if len(row) > n_keys]
    columns = [column for column in order if any(column in row for row in filled)]
    write_rows(path, [{column: row.get(column) for column in columns} for row in filled])


def share_cell(row: dict[str, Any]) -> str:
    """Format a sweep's row, with the wider half of its interval."""
    margin = max(row["high"] - row["value"], row["value"] - row["low"])
    return f"{row['value']:.3f} ±{margin:.3f}".replace("0.", ".")
