"""`Ledger`: a privacy budget kept in a file."""

from __future__ import annotations

import hashlib
import json
import os
import stat
import uuid
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any, Literal

from filelock import FileLock

from dask_sketch import limits
from dask_sketch.core import html
from dask_sketch.core.receipt import Unit, guarantee
from dask_sketch.errors import MissingPathError, check_choice
from dask_sketch.privacy.accounting import (
    Cost,
    check_budget,
    fits,
    needs_plain_sum,
    plain_sum,
    total,
)
from dask_sketch.store.locations import PathLike, shown

# Version 1 had no rule. A charge upgrades it, so that no older program goes on under its own.
_FORMAT, _VERSION = "dask-sketch ledger", 2
RULES = ("auto", "sum")
_MIXED = (
    "The plain sum would fit, but beside Gaussian releases a Laplace or row-sampled one costs far "
    'more, unless the ledger was made with rule="sum". Give it a delta and row_share=1. '
)


class BudgetExceeded(ValueError):
    """A release would cost more than its ledger has left. It was not made.

    Examples
    --------
    >>> import numpy as np, tempfile, dask_sketch as dsk
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ledger = dsk.Ledger(f"{folder}/budget.json", epsilon=0.5)
    ...     try:
    ...         dsk.sketch(np.eye(4), privacy=dsk.Privacy(1.0, bounds=(0, 1), ledger=ledger))
    ...     except dsk.BudgetExceeded:
    ...         print(ledger.spent)
    (0.0, 0.0)
    """


class Ledger:
    """The privacy budget of one data set, in a file that any number of processes may share.

    The object holds no balance, so copies and pickles of it all charge the one file. The budget
    holds even if each release is chosen after seeing the earlier ones.

    Parameters
    ----------
    path : str or path-like
        A local file. It is made if it does not exist, and never reset if it does.
    epsilon : float, optional
        The most that all releases together may cost. Leave it out to open an existing ledger.
    delta : float, default 0
        The δ of that budget.
    rule : {"auto", "sum"}, optional
        How releases add up, fixed when the file is made. "auto", the default, fits far more
        Gaussian releases. "sum" is the plain sum of ε and of δ, which suits a few large releases
        of which only some have a δ.

    Examples
    --------
    >>> import os, tempfile
    >>> import dask_sketch as dsk
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ledger = dsk.Ledger(os.path.join(folder, "budget.json"), 2.0, 1e-5, rule="sum")
    ...     ledger.remaining
    (2.0, 1e-05)
    """

    def __init__(
        self,
        path: PathLike,
        epsilon: float | None = None,
        delta: float = 0.0,
        *,
        rule: Literal["auto", "sum"] | None = None,
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"A ledger needs the path of a file, not {type(path).__name__}.")
        if "://" in os.fspath(path):
            raise ValueError(f"A ledger must be a local file, to be locked: not {shown(path)}.")
        if epsilon is None and delta:
            raise ValueError("delta was given without epsilon. Pass both, or neither.")
        budget = None if epsilon is None else check_budget(epsilon, delta)
        if rule is not None:
            check_choice("rule", rule, RULES)
        self.path = os.path.realpath(os.path.expanduser(path))
        if budget is not None and not os.path.exists(self.path):
            self._create(budget, rule or "auto")
        content = self._content()
        self._name: str = content["name"]
        self._budget: tuple[float, float] = content["epsilon"], content["delta"]
        if budget not in (None, self._budget):
            raise ValueError(
                f"{self.path} is a ledger of {guarantee(*self._budget)}, and a budget cannot be "
                "changed. Open it with those values, or with none."
            )
        if rule not in (None, content["rule"]):
            raise ValueError(
                f"{self.path} was made with rule={content['rule']!r}, and a rule cannot be "
                "changed. Open it with that rule, or with none."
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
    def rule(self) -> str:
        """How releases add up: "auto" or "sum"."""
        return str(self._read()["rule"])

    @property
    def spent(self) -> tuple[float, float]:
        """The (ε, δ) that the releases so far add up to, under the ledger's rule."""
        return self._total(self._read())

    @property
    def remaining(self) -> tuple[float, float]:
        """The budget less `spent`. Gaussian releases share δ, so more may fit when it shows 0."""
        return self._less(self.spent)

    def _less(self, spent: tuple[float, float]) -> tuple[float, float]:
        return max(self.epsilon - spent[0], 0.0), max(self.delta - spent[1], 0.0)

    def _total(self, content: dict[str, Any], *more: Cost) -> tuple[float, float]:
        costs = [*_costs(content), *more]
        return plain_sum(costs) if content["summed"] else total(costs, self._budget)

    def _check(self, cost: Cost, unit: Unit, release: str | None = None) -> dict[str, Any]:
        """Refuse a release that does not fit. Gives the file's content, less that release."""
        content = self._read()
        spent, releases = self._total(content), content["releases"]
        if not releases:  # nothing has been seen yet, so the first release may choose the rule
            content["summed"] = content["rule"] == "sum" or needs_plain_sum(cost, self._budget)
        elif (counted := Unit(releases[0]["neighbors"], releases[0].get("person", False))) != unit:
            raise ValueError(
                f"{self.path} counts releases that hide {counted}, and this one hides {unit}. "
                "Guarantees of two kinds do not add up. Use the same neighbors, and person= in "
                "all releases or in none."
            )
        content["releases"] = [entry for entry in releases if entry["release"] != release]
        if not fits(self._total(content, cost), self._budget):
            mixed = fits(plain_sum([*_costs(content), cost]), self._budget)
            raise BudgetExceeded(
                f"A release of {guarantee(cost.epsilon, cost.delta)} would overspend {self.path}: "
                f"its budget is {guarantee(*self._budget)}, and {guarantee(*spent)} is spent. "
                + mixed * _MIXED
                + "Ask for less, or learn from a sketch that is already released, which is free."
            )
        return content

    def _charge(self, cost: Cost, unit: Unit, release: str, share: float = 1.0) -> None:
        """Record, durably, that a release has spent `share` of `cost` so far; or refuse it."""
        with self._lock():
            content = self._check(cost, unit, release)
            # The plain sum has no place for a release that goes on to spend more of the same δ.
            spent = cost if content["summed"] and cost.delta else cost.part(share)
            when = datetime.now(UTC).isoformat(timespec="seconds")
            entry = {"release": release, "time": when, **unit._asdict(), **spent._asdict()}
            self._write({**content, "releases": [*content["releases"], entry]})

    def _lock(self) -> FileLock:
        """The system frees it if its holder is killed. Whoever may write the ledger may take it."""
        try:
            return FileLock(self.path + ".lock", mode=os.stat(self.path).st_mode & 0o666 | 0o600)
        except FileNotFoundError:
            return FileLock(self.path + ".lock")

    def _create(self, budget: tuple[float, float], rule: str) -> None:
        os.makedirs(os.path.dirname(self.path), exist_ok=True)
        header = {"format": _FORMAT, "version": _VERSION, "name": uuid.uuid4().hex}
        terms = {"epsilon": budget[0], "delta": budget[1], "rule": rule, "summed": rule == "sum"}
        with self._lock():
            if not os.path.exists(self.path):
                self._write({**header, **terms, "releases": []})

    def _write(self, content: dict[str, Any]) -> None:
        """Replace the file in one step, so that a kill leaves the old ledger or the new one."""
        draft = self.path + ".partial"
        with suppress(FileNotFoundError):
            os.remove(draft)  # one that a kill left behind has a mode and an owner of its own
        with open(draft, "x", encoding="utf-8") as file:
            _copy_access(self.path, draft)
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
        if content["version"] == 1:
            return _upgraded(content)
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
        content = self._read()
        spent = self._total(content)
        return {
            "path": self.path,
            "epsilon": self.epsilon,
            "delta": self.delta,
            "rule": content["rule"],
            "spent": spent,
            "remaining": self._less(spent),
            "releases": content["releases"],
        }

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Ledger) and (self.path, self._name) == (other.path, other._name)

    def __hash__(self) -> int:
        return hash(self._name)

    def _repr_html_(self) -> str:
        facts = self._describe()
        table = {
            "File": facts["path"],
            "Rule": facts["rule"],
            "Spent": guarantee(*facts["spent"]),
            "Remaining": guarantee(*facts["remaining"]),
        }
        releases = [
            [entry["time"], guarantee(entry["epsilon"], entry["delta"]), entry["release"][:8]]
            for entry in facts["releases"]
        ]
        budget = "budget " + guarantee(facts["epsilon"], facts["delta"])
        return html.card(
            "Ledger", budget, html.facts(table), html.grid(["Charged", "Cost", "Release"], releases)
        )

    def __repr__(self) -> str:
        return f"Ledger({self.path!r}, epsilon={self.epsilon!r}, delta={self.delta!r})"


def _costs(content: dict[str, Any]) -> list[Cost]:
    return [Cost(entry["epsilon"], entry["delta"], entry["mu"]) for entry in content["releases"]]


def _upgraded(content: dict[str, Any]) -> dict[str, Any]:
    """A ledger of version 1, with all its charges. It goes on by the plain sum if they need it."""
    costs, budget = _costs(content), (content["epsilon"], content["delta"])
    mixed = any(cost.mu is None for cost in costs) and any(cost.delta for cost in costs)
    summed = bool(costs) and (mixed or needs_plain_sum(costs[0], budget))
    summed = summed and fits(plain_sum(costs), budget)
    return {**content, "version": _VERSION, "rule": "auto", "summed": summed}


def _copy_access(source: str, target: str) -> None:
    """Give `target` the mode of `source`, if it exists, and its group and owner where allowed."""
    try:
        status = os.stat(source)
    except FileNotFoundError:
        return
    if hasattr(os, "chown"):
        with suppress(PermissionError):
            os.chown(target, -1, status.st_gid)
            os.chown(target, status.st_uid, -1)
    os.chmod(target, stat.S_IMODE(status.st_mode))


def _digest(content: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
