"""`dask-sketch scan`."""

from typing import Any

import click

from dask_sketch.cli import common
from dask_sketch.cli.facts import scan_facts, show_scan
from dask_sketch.cli.privacy import PrivacyFlags, privacy_options
from dask_sketch.cli.sketch import groups_option, typed_groups


@click.command("scan")
@common.output_option("Save the scan for `fit`. Unless private, it holds rows.", required=False)
@click.option("--report", metavar="PATH", help="Write the report as one HTML file.")
@click.option(
    "-k", type=int, default=64, help="The most clusters or components to learn (64), or 0."
)
@common.by_option
@groups_option
@common.categories_option
@common.weights_option
@click.option(
    "--fraction",
    type=click.FloatRange(0, 1, min_open=True),
    default=1.0,
    metavar="SHARE",
    help="Read only this share of the chunks.",
)
@click.option("--like", metavar="PATH", help="A saved scan that this one is to be merged with.")
@common.source_options
@privacy_options
@common.seed_option
@common.scheduler_option
@common.json_option
def command(
    source: common.Source,
    output: str | None,
    overwrite: bool,
    report: str | None,
    like: str | None,
    groups: list[str] | None,
    private: PrivacyFlags,
    seed: int | None,
    scheduler: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Read SOURCE once, describe its columns, and note what looks wrong.

    If SOURCE is a saved scan, no data is read.
    """
    import dask_sketch as dsk
    from dask_sketch.errors import warn_unused

    by = options["by"]
    if groups and not (by and private):
        raise click.UsageError("--groups goes with --by and --epsilon.")
    if private and source.is_saved:
        raise click.UsageError("--epsilon applies while data is read. Pass the data as SOURCE.")
    if private and like:  # before the earlier scan's columns are opened, which is not private
        raise click.UsageError("--like is for exact scans. With --epsilon, leave it out.")
    if output:
        common.check_save_path(output, overwrite, source.path, like, report, private.ledger)
    if report:
        _check_report_path(report, overwrite, source.path, like, output, private.ledger)
    if source.is_saved:
        scan = common.load(source.path, dsk.Scan, "data or a scan")
        context = click.get_current_context()
        chosen = [*options, "like", "var", "columns", "sample_dims"]
        default = click.core.ParameterSource.DEFAULT
        given = [name for name in chosen if context.get_parameter_source(name) != default]
        warn_unused(given, "on a saved scan")
    else:
        earlier = common.load(like, dsk.Scan, "a scan") if like else None
        with common.scheduling(scheduler):
            private.check_budget()
            data = source.open_for_scan(
                options["weights"], by, earlier, private, options["categories"]
            )
            options |= {
                "privacy": private.terms(typed_groups(groups, data, by)),
                "person": private.person_in(data),
            }
            scan = dsk.scan(
                data, sample_dims=source.sample_dims, like=earlier, random_state=seed, **options
            )
    written = {}
    if output:
        written["output"] = common.save(scan, output, overwrite)
    if report:
        written["report"] = _write_report(scan, report, overwrite)
    show_scan(scan_facts(scan) | written, as_json)


def _check_report_path(path: str, overwrite: bool, *others: Any) -> None:
    from dask_sketch.errors import PathExistsError
    from dask_sketch.store.locations import Location, check_writable

    common.check_apart(path, *others)
    target = Location.of(path, common.storage_options())
    if not target.name.lower().endswith((".html", ".htm")) or target.is_folder():
        raise ValueError(f"The report is one HTML file. Name it as in report.html, not {target}.")
    if not overwrite and target.exists():
        raise PathExistsError(f"{target} exists. Choose another path, or pass --overwrite.")
    check_writable(target)


def _write_report(scan: Any, path: str, overwrite: bool) -> str:
    from dask_sketch.scanning.report import page
    from dask_sketch.store.locations import Location
    from dask_sketch.store.staging import staging

    target = Location.of(path, common.storage_options())
    with staging(target, overwrite=overwrite) as stage:
        target.fs.pipe_file(stage.output.path, page(scan).encode("utf-8", "backslashreplace"))
    return target.label
