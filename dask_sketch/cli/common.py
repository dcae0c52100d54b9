"""The arguments and options that commands share."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import TYPE_CHECKING, Any

import click

from dask_sketch.cli.terminal import STORAGE

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

Command = Callable[..., Any]
Decorator = Callable[[Command], Command]
_CONNECT_SECONDS = 10
_RAW_CELLS = "dask_sketch.raw_cells"
_LOCAL_SCHEDULERS = ("threads", "synchronous")


def together(*decorators: Decorator) -> Decorator:
    """One decorator that applies these, which `--help` lists in this order."""

    def decorate(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def name(ctx: click.Context, param: click.Parameter | None, value: str | None) -> str | None:
    """The callback of an option that names a column. An ASCII locale leaves UTF-8 undecoded."""
    return value and value.encode("utf-8", "surrogateescape").decode("utf-8", "backslashreplace")


def names(
    ctx: click.Context, param: click.Parameter | None, values: Sequence[str]
) -> list[str] | None:
    """The callback of an option that is repeated, or holds names between commas."""
    import csv

    lines = [name(ctx, param, value) or "" for value in values]
    found = [cell.strip() for row in csv.reader(lines, skipinitialspace=True) for cell in row]
    if values and not (found and all(found)):
        raise click.BadParameter("a name is empty.")
    return found or None


def _storage_value(key: str, text: str) -> Any:
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    if text.startswith(("{", "[")) or (
        text.isdigit() and key.endswith(("port", "size", "timeout"))
    ):
        return json.loads(text)
    return text


def _keep_storage_options(ctx: click.Context, param: click.Parameter, pairs: Sequence[str]) -> None:
    options: dict[str, Any] = {}
    for pair in pairs:
        key, equals, text = pair.partition("=")
        try:
            if not (key and equals):
                raise ValueError
            options[key] = _storage_value(key, text)
        except ValueError:  # the value is not quoted back: it may be a credential
            raise click.BadParameter("expected KEY=VALUE, where VALUE is text or JSON.") from None
    ctx.meta[STORAGE] = options or None


def storage_options() -> dict[str, Any] | None:
    """What `--storage-option` gave. They apply to every URL of the command."""
    return click.get_current_context().meta.get(STORAGE)


storage_option = click.option(
    "--storage-option",
    multiple=True,
    metavar="KEY=VALUE",
    expose_value=False,
    callback=_keep_storage_options,
    help="For fsspec, with URLs, such as anon=true. May be repeated.",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
seed_option = click.option(
    "--seed", type=click.IntRange(min=0), metavar="N", help="Make the result repeatable."
)
scheduler_option = click.option(
    "--scheduler",
    metavar="ADDRESS",
    help="A dask cluster to join; or 'threads' (the default) or 'synchronous'.",
)
weights_option = click.option(
    "--weights",
    metavar="NAME",
    callback=name,
    help="The column or variable with each row's weight.",
)
by_option = click.option(
    "--by", metavar="NAME", callback=name, help="The column or variable with each row's group."
)
missing_option = click.option(
    "--missing",
    type=click.Choice(["skip", "raise", "available"]),
    default="skip",
    help="Skip rows with NaN or infinity (the default), refuse them, or use the values that they "
    "have, which PCA and k-means can.",
)


def _categories(
    ctx: click.Context, param: click.Parameter, values: Sequence[str]
) -> dict[str, Any] | None:
    found = {}
    for value in values:
        column, _, labels = value.partition("=")
        column = (name(ctx, param, column) or "").strip()
        if not (column and labels) or column in found:
            raise click.BadParameter("expected NAME=VALUES once for a column, as in site=NA,EU.")
        found[column] = names(ctx, param, [labels])
    return found or None


categories_option = click.option(
    "--categories",
    multiple=True,
    callback=_categories,
    metavar="NAME=VALUES",
    help="Make features of a text column's values, as in site=NA,EU. May be repeated.",
)


def _keep_raw_cells(ctx: click.Context, param: click.Parameter, value: bool) -> None:
    ctx.meta[_RAW_CELLS] = value


def _schema(ctx: click.Context, param: click.Parameter, values: Sequence[str]) -> dict[str, Any]:
    pairs = [re.fullmatch(r"(.+?)\s*[=:]\s*([^=:]+)", x) for x in names(ctx, param, values) or ()]
    if not pairs:
        return {}
    from dask_sketch.io.tables.schema import declared_types

    if not all(pairs):
        raise click.BadParameter("expected NAME=TYPE, as in age=float,site=str.")
    try:
        return declared_types({pair[1]: pair[2] for pair in pairs if pair})
    except ValueError as error:
        raise click.BadParameter(str(error)) from None


raw_cells_option = click.option(
    "--raw-cells",
    is_flag=True,
    expose_value=False,
    callback=_keep_raw_cells,
    help="In CSV, put no apostrophe before text that a spreadsheet would run as a formula.",
)
row_options = together(  # of a command that writes a result for each row
    click.option(
        "--id-column",
        metavar="NAME",
        callback=name,
        help="A column to write beside each row's result. Beside vectors, the default is 'id'.",
    ),
    raw_cells_option,
)
overwrite_option = click.option("--overwrite", is_flag=True, help="Replace output that exists.")


@contextmanager
def scheduling(scheduler: str | None) -> Iterator[None]:
    """Run dask's work where `--scheduler` says."""
    import dask

    if scheduler is None:
        yield
    elif scheduler in _LOCAL_SCHEDULERS:
        with dask.config.set(scheduler=scheduler):
            yield
    elif ":" not in scheduler:
        raise ValueError(
            f"--scheduler takes an address such as tcp://host:8786, 'threads' or 'synchronous', "
            f"not {scheduler!r}."
        )
    else:
        from distributed import Client

        try:
            client = Client(scheduler, timeout=_CONNECT_SECONDS)
        except OSError as error:
            raise OSError(f"No scheduler answers at {scheduler}. Check the address.") from error
        with client:
            yield


def load(path: str, kind: Any, what: str) -> Any:
    """The saved object at `path`, which must be of `kind`, described to the user as `what`."""
    from dask_sketch.core import loading

    found = loading.load(path, storage_options=storage_options())
    if not isinstance(found, kind):
        raise ValueError(f"{path} holds a {type(found).__name__}, and this needs {what}.")
    return found


@dataclass(frozen=True, repr=False)
class Source:
    """The SOURCE argument, and how to read it."""

    path: Any  # a str, or a list of them where a shell has expanded a glob
    var: list[str] | None = None
    columns: list[str] | None = None
    sample_dims: list[str] | None = None
    text: dict[str, Any] = field(default_factory=dict)
    schema: dict[str, Any] = field(default_factory=dict)
    ids: dict[str, Any] = field(default_factory=dict)

    def with_ids(self, id_column: str | None) -> Source:
        """The same data, indexed by this column or by the ids beside its vectors."""
        return replace(self, ids={"id_column": id_column, "find_ids": True})

    @property
    def is_saved(self) -> bool:
        """Whether it is a sketch or another of our files, as opposed to data."""
        from dask_sketch import store

        return isinstance(self.path, str) and store.is_saved(self.path, storage_options())

    def open(
        self, *also: str | None, like: Any = None, private: bool = False, categories: Any = None
    ) -> Any:
        """The data. `also` names columns or variables needed besides those that were chosen.

        If none were, the layout `like` chooses them.
        """
        try:
            return self._open(also, like, private, categories)
        except ValueError as error:
            # A name such as "time.month" needs only the dates that it is a part of.
            dates = [name and (name.rpartition(".")[0] or name) for name in also]
            if dates == list(also):
                raise
            try:
                return self._open(dates, like, private, categories)
            except ValueError:
                raise error from None

    def _open(self, also: Iterable[str | None], like: Any, private: bool, categories: Any) -> Any:
        from dask_sketch.features.categories import declared
        from dask_sketch.io.files.base import ReadOptions
        from dask_sketch.io.opening import is_table, open_path
        from dask_sketch.io.text.dialect import TextOptions
        from dask_sketch.sources.annotated import matrix_of

        options = ReadOptions(
            text=TextOptions(**self.text),
            private=private,
            lazy_names=True,
            matrix=matrix_of(like),
            schema=self.schema,
            categories=declared(categories) or getattr(like, "categories", ()),
            **self.ids,
        )
        extra = [name for name in (*also, *(categories or ())) if name is not None]
        var, columns = self.var, self.columns
        if like is not None and not (var or columns):
            table = is_table(self.path, storage_options())
            if table and like.container == "table":
                columns = like.table_columns
            elif not table and like.container == "dataset":
                with suppress(ValueError):  # an array with another name may still fit
                    variables = [variable.name for variable in like.variables]
                    return open_path(
                        self.path, replace(options, var=variables + extra), storage_options()
                    )
        var, columns = (chosen and list(dict.fromkeys(chosen + extra)) for chosen in (var, columns))
        return open_path(self.path, replace(options, var=var, columns=columns), storage_options())

    def open_for_scan(
        self,
        weights: str | None,
        by: str | None,
        like: Any = None,
        private: Any = None,
        categories: Any = None,
    ) -> pd.DataFrame | xr.Dataset:
        """The data, with its ids and its text columns, as the earlier scan `like` had them.

        `private` is the command's `PrivacyFlags`.
        """
        source = self.with_ids(None) if like is None and not private else self
        layout = None if like is None else like._layout
        if layout is not None and layout.container == "table" and not self.columns:
            return source.open(categories={one.name: one.declared for one in layout.categories})
        also = [weights, *(private.person_names if private else ())]
        options = {"like": layout, "private": bool(private), "categories": categories}
        try:
            return source.open(*also, by, **options)
        except ValueError:
            if by is None or "." not in by:
                raise
            return source.open(*also, by.rpartition(".")[0], **options)  # as in "time.month"


def source_options(command: Command, *, several: bool = True) -> Command:
    """Adds SOURCE and the options for reading it. The command takes `source`, a `Source`."""

    @together(
        click.argument("source", nargs=-1 if several else 1, required=True),
        click.option(
            "--var",
            multiple=True,
            callback=names,
            metavar="NAMES",
            help="A group's variables, a GeoTIFF's bands, or a matrix such as obsm/X_pca.",
        ),
        click.option(
            "--columns", multiple=True, callback=names, metavar="NAMES", help="A table's columns."
        ),
        click.option(
            "--schema",
            multiple=True,
            callback=_schema,
            metavar="NAME=TYPE",
            help="Declared types of a table's columns: float, int, bool, str or float[N].",
        ),
        click.option(
            "--sample-dims",
            multiple=True,
            callback=names,
            metavar="NAMES",
            help="The dimensions that index rows. The default is the first.",
        ),
        click.option("--encoding", metavar="NAME", help="Of a text table, such as cp1252."),
        click.option("--separator", metavar="CHAR", help="Between a text table's cells."),
        click.option(
            "--decimal", type=click.Choice([".", ","]), help="A text table's decimal mark."
        ),
        click.option("--header/--no-header", default=None, help="Whether a text table has names."),
        storage_option,
    )
    @wraps(command)
    def with_source(source: Any, var: Any, columns: Any, sample_dims: Any, **rest: Any) -> Any:
        if several:
            source = source[0] if len(source) == 1 else list(source)
        text = {key: rest.pop(key) for key in ("encoding", "separator", "decimal", "header")}
        text["separator"] = "\t" if text["separator"] in ("\\t", "tab") else text["separator"]
        schema = rest.pop("schema")
        return command(source=Source(source, var, columns, sample_dims, text, schema), **rest)

    return with_source


def output_option(text: str, *, required: bool = True) -> Decorator:
    """Adds `-o` and `--overwrite`. The command takes `output` and `overwrite`."""
    option = click.option("-o", "--output", required=required, metavar="PATH", help=text)
    return together(option, overwrite_option)


def check_apart(output: str, *others: Any) -> None:
    """Refuse an output that is, or holds, one of the command's other paths."""
    from dask_sketch.io.files.patterns import expand, real_path
    from dask_sketch.io.files.provenance import is_within
    from dask_sketch.store.locations import Location

    target = Location.of(output, storage_options())
    places = [
        p
        for other in filter(None, others)
        for p in expand(other, storage_options(), must_match=False)
    ]
    for place in places:
        held = is_within(place.path, target.path) or is_within(real_path(place), target.path)
        if place.is_local == target.is_local and held:
            raise ValueError(f"Writing {target} would destroy {place}. Choose another output.")


def check_result_path(output: str, overwrite: bool, *inputs: str | None) -> None:
    """Refuse, before long work, a path that `write_result` cannot or must not write."""
    from dask_sketch.io.write.writing import check_destination

    check_apart(output, *inputs)
    check_destination(output, overwrite=overwrite, storage_options=storage_options())


def write_result(result: Any, output: str, overwrite: bool, name: str | None = None) -> str:
    """Write an array, a cube or a frame, and give the path to show."""
    from dask_sketch.io.write.writing import write
    from dask_sketch.store.locations import shown

    raw = click.get_current_context().meta.get(_RAW_CELLS, False)
    options = {"overwrite": overwrite, "storage_options": storage_options(), "raw_cells": raw}
    write(result, output, name=name, **options)
    return shown(output)


def check_save_path(output: str, overwrite: bool, *inputs: str | None) -> None:
    """Refuse, before long work, a path that `save` cannot or must not write."""
    from dask_sketch import store
    from dask_sketch.store.locations import Location, check_writable

    check_apart(output, *inputs)
    target = Location.of(output, storage_options())
    if (
        target.suffix in (".csv", ".tsv", ".nc", ".npy", ".parquet", ".json", ".tif", ".h5ad")
        or target.compression
    ):
        raise ValueError(f"{target} would be a zarr folder, despite its name. End it with .zarr.")
    store.check_target(output, overwrite=overwrite, storage_options=storage_options())
    check_writable(target)


def save(thing: Any, output: str, overwrite: bool) -> str:
    """Save a sketch, a feature map or a model, and give the path to show."""
    from dask_sketch.store.locations import shown

    thing.save(output, overwrite=overwrite, storage_options=storage_options())
    return shown(output)
