"""The rows of a sweep: stored, joined and drawn without solving."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from mfris_torch.errors import InputError
from mfris_torch.experiments.plotting import RATE_UNIT, save_figure
from mfris_torch.experiments.sweep_figure import sweep_figure
from mfris_torch.experiments.text import table
from mfris_torch.files.atomic import PathLike, as_path
from mfris_torch.files.tables import read_csv, write_csv


@dataclass
class Sweep:
    """One row for each curve and value; docs/formats.md lists the columns."""

    key: str
    rows: list[dict[str, Any]]

    def __repr__(self) -> str:
        return self.table()

    def __add__(self, other: "Sweep | Iterable[Mapping[str, Any]]") -> "Sweep":
        return self.join(other)

    @classmethod
    def load(cls, path: PathLike) -> "Sweep":
        """Read a sweep's CSV, or one with the columns `curve`, the key and `rate`."""
        path = as_path(path)
        path = path if path.suffix.lower() == ".csv" else Path(f"{path}.csv")
        rows = read_csv(path)
        keys = [
            x for x in (rows[0] if rows else ()) if x not in ("curve", "method", "surface", "rate")
        ]
        # A sweep of the surface has that column only once, before the count.
        key = "surface" if keys[:1] in ([], ["realizations"]) else keys[0]
        try:
            return cls(key, []).join(rows)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def join(self, other: "Sweep | Iterable[Mapping[str, Any]]") -> "Sweep":
        """This sweep with the rows of another, or with one's own.

        A row needs `curve`, the key and `rate`; `rate_low` and `rate_high` give it a band.
        """
        rows = list(self.rows)
        for given in other.rows if isinstance(other, Sweep) else other:
            if missing := [
                x
                for x in ("curve", self.key, "rate")
                if not isinstance(given, Mapping) or x not in given
            ]:
                raise InputError(f"a row of a sweep over {self.key} needs '{missing[0]}'")
            row = {name: x.tolist() if hasattr(x, "tolist") else x for name, x in given.items()}
            if not isinstance(row["rate"], Real):
                raise InputError(f"a rate must be a number, not {row['rate']!r}")
            rows.append(row | {"curve": str(row["curve"])})
        points = [(row["curve"], str(row[self.key])) for row in rows]
        if repeated := [x for x in points[len(self.rows) :] if x in points[: len(self.rows)]]:
            raise InputError(f"curve '{repeated[0][0]}' already has a row at {repeated[0][1]}")
        if not rows:
            raise InputError("it holds no rows")
        columns = dict.fromkeys(name for row in rows for name in row)
        return Sweep(self.key, [columns | row for row in rows])

    def table(self) -> str:
        """The main columns as aligned text."""
        rates = all(row.get("objective") in (None, "sum-rate", "max-min") for row in self.rows)
        columns = {
            "curve": "curve",
            self.key: self.key,
            "rate": RATE_UNIT if rates else "objective",
        }
        columns |= {"least_rate": "least rate", "floor_met_share": "floor met", "outage": "outage"}
        failed = any(row.get("feasible_share") not in (None, 1) for row in self.rows)
        columns |= {"feasible_share": "feasible"} if failed else {}
        return table(self.rows, columns | {"surface_off_share": "off"})

    def figure(self, title: str = "", x_label: str | None = None) -> Figure:
        """Means with their 95% bands; channel errors and fairness get panels of their own."""
        return sweep_figure(self.key, self.rows, title, x_label)

    def save(self, stem: PathLike, title: str = "", x_label: str | None = None) -> None:
        """Write `stem`.csv, `stem`.png and `stem`.pdf."""
        write_csv(f"{stem}.csv", self.rows)
        save_figure(self.figure(title, x_label), stem)


def load_sweep(path: PathLike) -> Sweep:
    """Read a stored sweep from its CSV, or from the stem that `sweep` was given."""
    return Sweep.load(path)
