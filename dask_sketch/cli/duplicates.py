"""`dask-sketch duplicates`."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from dask_sketch.cli import common
from dask_sketch.cli.terminal import report, say, say_table

if TYPE_CHECKING:
    from dask_sketch.cli.documents import Documents

_RULES = ("first", "longest", "all")


@click.command("duplicates")
@click.option(
    "-t",
    "--threshold",
    type=click.FloatRange(0, 1, min_open=True),
    default=0.8,
    show_default=True,
    help="The least similarity of a pair.",
)
@click.option(
    "--metric",
    type=click.Choice(["jaccard", "cosine", "containment"]),
    default="jaccard",
    show_default=True,
    help="Use cosine for embeddings, and containment to find the rows of --against inside others.",
)
@click.option(
    "--recall",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    default=0.999,
    show_default=True,
    help="The chance of finding a pair that is just at the threshold.",
)
@click.option(
    "--shingle",
    type=click.IntRange(min=1),
    default=5,
    show_default=True,
    help="Words, or characters, in each of a text's tokens.",
)
@click.option(
    "--shingle-unit",
    type=click.Choice(["word", "character", "alphanumeric"]),
    default="word",
    show_default=True,
    help="Use character for scripts without spaces, such as Chinese, Japanese and Thai.",
)
@click.option("--groups", is_flag=True, help="List groups of rows, and not pairs.")
@click.option(
    "--max-pairs",
    type=click.IntRange(min=1),
    default=10_000_000,
    show_default=True,
    help="Refuse to go past this many pairs.",
)
@click.option(
    "--against",
    metavar="PATH",
    help="Compare with these rows, which are read as SOURCE is, or with this saved index.",
)
@click.option(
    "--keep-to",
    metavar="PATH",
    help="Drop the duplicates, and write the other rows here with all their columns.",
)
@click.option(
    "--keep",
    metavar="RULE",
    callback=common.name,
    help="With --keep-to, the copy that stays: first (the default), longest, or the one that is "
    "highest in this column. 'all' drops only what matches --against.",
)
@click.option("--text-column", metavar="NAME", help="The default is 'text', or the only one.")
@click.option("--id-column", metavar="NAME", help="Names the rows. The default is 'id', if any.")
@common.output_option("A .csv, .parquet or .zarr path. The default is to print.", required=False)
@common.raw_cells_option
@partial(common.source_options, several=False)
@click.argument("more", nargs=-1)
@common.seed_option
@common.scheduler_option
@common.json_option
def command(
    source: common.Source,
    more: tuple[str, ...],
    against: str | None,
    keep_to: str | None,
    keep: str | None,
    text_column: str | None,
    id_column: str | None,
    output: str | None,
    overwrite: bool,
    seed: int | None,
    scheduler: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """List or drop the nearly identical texts or rows in SOURCE. Rows count from 0.

    SOURCE is a table or JSON lines with a column of texts, a text file with a document on each
    line, a folder with one in each file, or an array. MORE adds files, or tables like the first.
    """
    from dask_sketch.cli.documents import open_documents
    from dask_sketch.cli.kept import write_kept

    if keep_to is None and keep is not None:
        raise click.UsageError("--keep chooses the rows for --keep-to. Give that a path.")
    if keep_to is not None and (output is not None or options["groups"]):
        raise click.UsageError("--keep-to writes rows, and -o and --groups list pairs. Choose one.")
    if target := keep_to or output:
        common.check_result_path(target, overwrite, source.path, *more, against)
    scores = None if keep in _RULES else keep
    with common.scheduling(scheduler):
        documents = open_documents(
            source, more, text_column, id_column, keep_to=keep_to, scores=scores
        )
        old = None if against is None else _open_against(source, against, text_column, id_column)
        facts: dict[str, Any] = {"compared": documents.described}
        if keep_to is not None:
            rule = (keep or "first") if scores is None else documents.column(scores, "--keep")
            mask, kept = _choose(documents, old, rule, seed or 0, **options)
            facts["n_rows"] = len(kept)
            facts |= {name: options[name] for name in ("metric", "threshold")}
            facts |= {"n_kept": int(kept.sum()), "n_dropped": int((~kept).sum())}
            facts["output"] = write_kept(documents, mask, kept, keep_to, overwrite)
            report(facts, as_json)
            return
        found = _pairs(documents, old, seed or 0, **options)
        facts |= {name: found.attrs[name] for name in ("n_rows", "metric", "threshold")}
        kind = "groups" if options["groups"] else "pairs"
        facts[f"n_{kind}"] = found["group"].nunique() if options["groups"] else len(found)
        if output is not None:
            facts["output"] = common.write_result(found, output, overwrite)
        elif as_json:
            facts[kind] = found.to_dict("records")
    report(facts, as_json)
    if output is None and not as_json and len(found):
        say()
        exact = {name: str for name in found.columns if name != "similarity"}
        say_table(list(found.columns), found.astype(exact).to_numpy().tolist())


def _open_against(
    source: common.Source, path: str, text_column: str | None, id_column: str | None
) -> Documents:
    """A saved index, or rows. A table of those need not have the columns that SOURCE has."""
    from dask_sketch.cli.documents import Documents, open_like
    from dask_sketch.similarity.index import SimilarityIndex

    source = replace(source, path=path)
    if source.is_saved:
        return Documents(common.load(path, SimilarityIndex, "an index, or rows"), "an index")
    return open_like(source, text_column, id_column)


def _pairs(documents: Documents, old: Documents | None, seed: int, **options: Any) -> Any:
    """The pairs or the groups, with the names of any rows that have them."""
    from dask_sketch.similarity.duplicates import near_duplicates

    against = None if old is None else old.data
    found = near_duplicates(documents.data, against=against, random_state=seed, **options)
    names = documents.names()
    both = names, names if old is None else old.names()
    for column, own in zip(list(found.columns[:2]), both, strict=True):
        if own is not None:
            found[f"{column}_id"] = own[found[column]]
    return found


def _choose(
    documents: Documents, old: Documents | None, keep: Any, seed: int, **options: Any
) -> tuple[Any, Any]:
    """The mask of the rows that stay: as `deduplicate` gives it, and in memory."""
    from dask_sketch.embed.maps import draw_seed
    from dask_sketch.similarity.duplicates import choose_rows
    from dask_sketch.similarity.metrics import metric_named

    name, threshold = options["metric"], options["threshold"]
    shingles = options["shingle"], options["shingle_unit"]
    metric = metric_named(name, draw_seed(seed), *shingles, containment=True)
    against = None if old is None else old.data
    return choose_rows(documents.data, threshold, metric, keep, against, options["recall"])
