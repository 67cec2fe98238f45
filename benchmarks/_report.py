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


def write_pivot(path: Path, rows: Rows, down: str, across: str, metric: str) -> None:
    """Write one metric as a grid, each value with the wider half of its interval."""
    table: dict[str, dict[str, str]] = {}
    for row in rows:
        if row["metric"] == metric:
            margin = max(row["high"] - row["value"], row["value"] - row["low"])
            cell = f"{row['value']:.3f} ±{margin:.3f}".replace("0.", ".")
            table.setdefault(row[down], {down: row[down]})[row[across]] = cell
    write_rows(path, list(table.values()))
