"""`dask-sketch duplicates`."""

from functools import partial
from typing import Any

import click

from dask_sketch.cli import common
from dask_sketch.cli.terminal import report, say, say_table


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
    "--metric", type=click.Choice(["jaccard", "cosine"]), default="jaccard", show_default=True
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
    text_column: str | None,
    id_column: str | None,
    output: str | None,
    overwrite: bool,
    seed: int | None,
    scheduler: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Find the pairs of nearly identical texts or rows in SOURCE. Rows count from 0.

    SOURCE is a table or JSON lines with a column of texts, a text file with a document on each
    line, a folder with one in each file, or an array. MORE adds files, or tables like the first.
    """
    from dask_sketch.cli.documents import open_documents
    from dask_sketch.errors import warn
    from dask_sketch.similarity.duplicates import near_duplicates

    if output is not None:
        common.check_result_path(output, overwrite, source.path, *more)
    with common.scheduling(scheduler):
        documents = open_documents(source, more, text_column, id_column)
        if documents.numeric and options["metric"] == "jaccard":
            warn("Jaccard sees only which numbers are not zero. For values, use --metric cosine.")
        found = near_duplicates(documents.data, random_state=seed or 0, **options)
        facts = {
            "compared": documents.described,
            **{name: found.attrs[name] for name in ("n_rows", "metric", "threshold")},
        }
        kind, places = (
            ("groups", ["row", "group"]) if options["groups"] else ("pairs", ["left", "right"])
        )
        facts[f"n_{kind}"] = found["group"].nunique() if options["groups"] else len(found)
        if documents.ids is not None:
            names = documents.names()
            found = found.assign(**{f"{place}_id": names[found[place]] for place in places})
        if output is not None:
            facts["output"] = common.write_result(found, output, overwrite)
        elif as_json:
            facts[kind] = found.to_dict("records")
    report(facts, as_json)
    if output is None and not as_json and len(found):
        say()
        exact = {name: str for name in found.columns if name != "similarity"}
        say_table(list(found.columns), found.astype(exact).to_numpy().tolist())
