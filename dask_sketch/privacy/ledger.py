"""`Ledger`: a privacy budget kept in a file."""

from __future__ import annotations

import hashlib
import json
import os
import uuid
from datetime import UTC, datetime
from typing import Any

from filelock import FileLock

from dask_sketch import limits
from dask_sketch.errors import MissingPathError
from dask_sketch.privacy.accounting import Cost, check_budget, fits, total
from dask_sketch.receipt import guarantee
from dask_sketch.store.locations import PathLike, shown

_FORMAT, _VERSION = "dask-sketch ledger", 1


class BudgetExceeded(ValueError):
    """A release would cost more than its ledger has left. Nothing was charged or released."""


class Ledger:
    """The privacy budget of one data set, in a file that any number of processes may share.

    Parameters
    ----------
    path : a local file. It is made if it does not exist, and never reset if it does.
    epsilon, delta : the most that all releases together may cost. Leave them out to open an
        existing ledger.

    The object holds no balance, so copies and pickles of it all charge the one file.
    """

    def __init__(self, path: PathLike, epsilon: float | None = None, delta: float = 0.0) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"A ledger needs the path of a file, not {type(path).__name__}.")
        if "://" in os.fspath(path):
            raise ValueError(f"A ledger must be a local file, to be locked: not {shown(path)}.")
        if epsilon is None and delta:
            raise ValueError("delta was given without epsilon. Pass both, or neither.")
        budget = None if epsilon is None else check_budget(epsilon, delta)
        self.path = os.path.realpath(os.path.expanduser(path))
        if budget is not None and not os.path.exists(self.path):
            self._create(budget)
        content = self._content()
        self._name: str = content["name"]
        self._budget: tuple[float, float] = content["epsilon"], content["delta"]
        if budget not in (None, self._budget):
            raise ValueError(
                f"{self.path} is a ledger of {guarantee(*self._budget)}, and a budget cannot be "
                "changed. Open it with those values, or with none."
            )

    @property
    def epsilon(self) -> float:
        """The whole budget's ε."""
        return self._budget[0]

    @property
    def delta(self) -> float:
        """The whole budget's δ."""
        return self._budget[1]

    @property
    def spent(self) -> tuple[float, float]:
        """The (ε, δ) that all releases so far meet together."""
        return self._total(self._read()["releases"])

    @property
    def remaining(self) -> tuple[float, float]:
        """The budget less `spent`. Gaussian releases share δ, so more may fit when it shows 0."""
        return self._less(self.spent)

    def _less(self, spent: tuple[float, float]) -> tuple[float, float]:
        return max(self.epsilon - spent[0], 0.0), max(self.delta - spent[1], 0.0)

    def _total(self, releases: list[dict[str, Any]], *more: Cost) -> tuple[float, float]:
        costs = [Cost(entry["epsilon"], entry["delta"], entry["mu"]) for entry in releases]
        return total([*costs, *more], self._budget)

    def _check(self, cost: Cost, neighbors: str) -> dict[str, Any]:
        """Refuse a release that does not fit. Gives the file's content."""
        content = self._read()
        releases = content["releases"]
        if releases and releases[0]["neighbors"] != neighbors:
            raise ValueError(
                f"{self.path} counts releases with neighbors={releases[0]['neighbors']!r}, and "
                "guarantees of two kinds do not add up. Use the same neighbors."
            )
        if not fits(self._total(releases, cost), self._budget):
            raise BudgetExceeded(
                f"A release of {guarantee(cost.epsilon, cost.delta)} would overspend {self.path}: "
                f"its budget is {guarantee(*self._budget)}, and "
                f"{guarantee(*self._total(releases))} is spent. Ask for less, or learn from a "
                "sketch that is already released, which is free."
            )
        return content

    def _charge(self, cost: Cost, neighbors: str, release: str) -> None:
        """Record a release, durably, or refuse it."""
        with self._lock():
            content = self._check(cost, neighbors)
            when = datetime.now(UTC).isoformat(timespec="seconds")
            entry = {"release": release, "time": when, "neighbors": neighbors, **cost._asdict()}
            self._write({**content, "releases": [*content["releases"], entry]})

    def _lock(self) -> FileLock:
        return FileLock(self.path + ".lock")  # the system frees it if its holder is killed

    def _create(self, budget: tuple[float, float]) -> None:
        os.makedirs(os.path.dirname(self.path), exist_ok=True)
        header = {"format": _FORMAT, "version": _VERSION, "name": uuid.uuid4().hex}
        with self._lock():
            if not os.path.exists(self.path):
                self._write({**header, "epsilon": budget[0], "delta": budget[1], "releases": []})

    def _write(self, content: dict[str, Any]) -> None:
        """Replace the file in one step, so that a kill leaves the old ledger or the new one."""
        draft = self.path + ".partial"
        with open(draft, "w", encoding="utf-8") as file:
            json.dump({**content, "sha256": _digest(content)}, file, indent=1)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, self.path)
        if os.name == "posix":  # the new name must outlive a power cut too
            folder = os.open(os.path.dirname(self.path), os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)

    def _content(self) -> dict[str, Any]:
        try:
            with open(self.path, "rb") as file:
                content = json.loads(file.read(limits.MAX_METADATA_BYTES))
            whole = content.pop("sha256") == _digest(content) and content["format"] == _FORMAT
        except FileNotFoundError:
            raise MissingPathError(
                f"There is no ledger at {self.path}. Restore it, or start one with "
                "Ledger(path, epsilon, delta)."
            ) from None
        except (AttributeError, IsADirectoryError, KeyError, RecursionError, TypeError, ValueError):
            whole = False
        if not whole:
            raise ValueError(
                f"{self.path} is damaged, or is not a ledger, so what has been spent is unknown. "
                "Restore the ledger from a backup."
            )
        if content["version"] != _VERSION:
            raise ValueError(f"{self.path} is a ledger of a newer format. Upgrade dask-sketch.")
        return content

    def _read(self) -> dict[str, Any]:
        content = self._content()
        if content["name"] != self._name:
            raise ValueError(
                f"{self.path} is no longer the ledger that was opened. Restore that one, or open "
                "this one with Ledger(path)."
            )
        return content

    def _describe(self) -> dict[str, Any]:
        """Plain facts, for reprs and the command line."""
        releases = self._read()["releases"]
        spent = self._total(releases)
        return {
            "path": self.path,
            "epsilon": self.epsilon,
            "delta": self.delta,
            "spent": spent,
            "remaining": self._less(spent),
            "releases": releases,
        }

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Ledger) and (self.path, self._name) == (other.path, other._name)

    def __hash__(self) -> int:
        return hash(self._name)

    def _repr_html_(self) -> str:
        from dask_sketch.display.html import ledger_html

        return ledger_html(self._describe())

    def __repr__(self) -> str:
        return f"Ledger({self.path!r}, epsilon={self.epsilon!r}, delta={self.delta!r})"


def _digest(content: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
