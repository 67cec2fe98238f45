"""Curves from a Monte-Carlo sweep."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, Self

from .._validation import check_choice
from ..evaluation._summaries import BOUND, SHARES
from ._common import literal, new_axes


class SweepDisplay:
    """A metric against one scenario value: a curve for each estimator, in its 95% interval.

    Parameters
    ----------
    rows : list of dict
        From `skdoa.evaluation.sweep`.
    x : str
        The scenario value along the horizontal axis.
    metric : str, optional
        By default the first row's.
    where : dict, optional
        Fixes the other scenario values, if the sweep varied more than one.

    Attributes
    ----------
    ax_, figure_, lines_
        The matplotlib objects, after `plot`.
    """

    def __init__(
        self,
        rows: Iterable[Mapping[str, Any]],
        *,
        x: str,
        metric: str | None = None,
        where: Mapping[str, Any] | None = None,
    ) -> None:
        rows = list(rows)
        if not rows:
            raise ValueError("There are no rows to plot.")
        self.x, self.metric = x, metric or rows[0]["metric"]
        wanted = {"metric": self.metric, **(where or {})}
        for column in (x, *wanted):
            check_choice(column, "The column", list(rows[0]))
        self.rows = [row for row in rows if all(row[k] == v for k, v in wanted.items())]
        if not self.rows:
            raise ValueError(f"No row has {wanted}.")
        if len({(row["estimator"], row[x]) for row in self.rows}) < len(self.rows):
            raise ValueError(f"The sweep varied more than {x!r}. Fix the rest with `where`.")

    def plot(self, ax: Any = None) -> Self:
        """Draw on ``ax``, or on new axes."""
        ax = ax or new_axes()
        self.lines_ = []
        for name in dict.fromkeys(row["estimator"] for row in self.rows):
            own = [row for row in self.rows if row["estimator"] == name]
            if not isinstance(own[0][self.x], str):
                own.sort(key=lambda row: row[self.x])
            x, value, low, high = (
                [row[k] for row in own] for k in (self.x, "value", "low", "high")
            )
            x = [literal(point) if isinstance(point, str) else point for point in x]
            style = {"color": "black", "ls": "--"} if name == BOUND else {"marker": "o", "ms": 4}
            (line,) = ax.plot(x, value, label=literal(name), **style)
            ax.fill_between(x, low, high, color=line.get_color(), alpha=0.2, lw=0)
            self.lines_.append(line)
        if self.metric in ("rmsd", "rmse"):
            ax.set(yscale="log", ylabel=f"{self.metric.upper()} (degrees)")
        else:
            ax.set_ylabel(literal(self.metric.replace("_", " ").capitalize()))
        if self.metric in SHARES:
            ax.set_ylim(-0.03, 1.03)
        ax.set_xlabel(literal(self.x))
        ax.grid(alpha=0.3)
        ax.legend(fontsize="small")
        self.ax_, self.figure_ = ax, ax.figure
        return self

    @classmethod
    def from_rows(
        cls, rows: Iterable[Mapping[str, Any]], *, ax: Any = None, **options: Any
    ) -> Self:
        """Plot a sweep's rows. ``options`` are the class's other parameters."""
        return cls(rows, **options).plot(ax)
