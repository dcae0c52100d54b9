"""The privacy options of `sketch`, `fit` and `plan`."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import wraps
from typing import Any

import click

from dask_sketch.cli import common


def _bounds(ctx: click.Context, param: click.Parameter, sides: Sequence[str] | None) -> Any:
    if not sides:
        return None
    try:
        numbers = [[float(text) for text in side.split(",")] for side in sides]
    except ValueError:
        raise click.BadParameter("expected numbers, as in 0 255, or 0,-90 360,90.") from None
    return tuple(side[0] if len(side) == 1 else side for side in numbers)


delta_option = click.option(
    "--delta", type=float, help="Above 0, such as 1e-6, it allows much less noise."
)
neighbors_option = click.option(
    "--neighbors",
    type=click.Choice(["add-remove", "replace"]),
    help="Hide whether a row is there (the default), or only its values.",
)
limit_options = common.together(
    click.option(
        "--bounds",
        nargs=2,
        metavar="LOW HIGH",
        callback=_bounds,
        help="Public limits that rows are clipped to: numbers, or lists with commas.",
    ),
    click.option("--norm", type=float, help="Instead of bounds, a public limit on a row's length."),
)


@dataclass(frozen=True)
class PrivacyFlags:
    """The privacy options as given. It is true if privacy was asked for."""

    epsilon: float | None
    delta: float | None
    bounds: Any
    norm: float | None
    neighbors: Any
    max_weight: float | None
    person: tuple[str, ...] | None  # as typed
    max_rows: int | None
    ledger: str | None
    budget: tuple[float, float] | None
    rule: Any

    def __bool__(self) -> bool:
        return self.epsilon is not None

    def __post_init__(self) -> None:
        given = [field.name for field in fields(self) if getattr(self, field.name) is not None]
        if given and not self:
            flag = given[0].replace("_", "-")
            raise click.UsageError(f"--{flag} does nothing without --epsilon. Add it for privacy.")
        if (self.person is None) != (self.max_rows is None):
            raise click.UsageError(
                "--person and --max-rows go together. Give both, to hide a person."
            )
        if self.budget and not self.ledger:
            raise click.UsageError("--budget is the total of a new ledger. Add --ledger PATH.")
        if self.rule and not self.ledger:
            raise click.UsageError("--rule is how a new ledger adds up. Add --ledger PATH.")

    @property
    def person_names(self) -> list[str]:
        """The columns or variables that `--person` lists."""
        return common.names(click.get_current_context(), None, self.person or ()) or []

    def person_in(self, data: Any) -> str | list[str] | None:
        """`person` for this data, in which one column's name may itself hold a comma."""
        names = self.person_names
        if self.person and set(self.person) <= set(getattr(data, "columns", ())):
            names = list(self.person)
        return names[0] if len(names) == 1 else names or None

    def check_budget(self) -> None:
        """Refuse, before the data is opened, a release that an existing ledger cannot pay for."""
        if self.ledger and os.path.exists(os.path.expanduser(self.ledger)):
            from dask_sketch.sketching.private import check_affordable

            check_affordable(self.terms())

    def terms(self, groups: Sequence[Any] | None = None) -> Any:
        """The `Privacy`, or None. A new ledger is made only once the rest is known to be valid."""
        if self.epsilon is None:
            return None
        from dask_sketch import Ledger, Privacy

        privacy = Privacy(
            self.epsilon,
            self.delta or 0.0,
            bounds=self.bounds,
            norm=self.norm,
            neighbors=self.neighbors or "add-remove",
            max_weight=self.max_weight,
            groups=groups,
            max_rows=self.max_rows,
        )
        if self.ledger is None:
            return privacy
        return privacy._with(ledger=Ledger(self.ledger, *(self.budget or ()), rule=self.rule))


def privacy_options(command: common.Command) -> common.Command:
    """Adds the privacy options. The command takes `private`, a `PrivacyFlags`."""

    @common.together(
        click.option("--epsilon", type=float, help="Release with this differential privacy loss."),
        delta_option,
        limit_options,
        neighbors_option,
        click.option("--max-weight", type=float, help="A public limit on --weights."),
        click.option(
            "--person",
            multiple=True,
            metavar="NAMES",
            callback=lambda ctx, param, texts: (
                tuple(common.name(ctx, param, t) for t in texts) or None
            ),
            help="The column, or columns, that say whose each row is. It hides a whole person.",
        ),
        click.option("--max-rows", type=int, metavar="N", help="The most rows used of one person."),
        click.option("--ledger", metavar="PATH", help="A budget file to charge."),
        click.option(
            "--budget",
            type=(float, float),
            metavar="EPSILON DELTA",
            help="The ledger's total, needed when it is first made.",
        ),
        click.option(
            "--rule",
            type=click.Choice(["auto", "sum"]),
            help="How a new ledger adds up releases. sum is the plain sum of epsilon and of delta.",
        ),
    )
    @wraps(command)
    def with_privacy(**rest: Any) -> Any:
        flags = PrivacyFlags(*(rest.pop(field.name) for field in fields(PrivacyFlags)))
        return command(private=flags, **rest)

    return with_privacy
