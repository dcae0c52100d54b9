"""`dask-sketch update`."""

from typing import Any

import click

from dask_sketch.cli import common
from dask_sketch.cli.facts import show_saved


@click.command("update")
@click.argument("sketch")
@common.output_option("Where to save the result. The default is SKETCH itself.", required=False)
@common.weights_option
@common.missing_option
@common.source_options
@common.scheduler_option
@common.json_option
def command(
    sketch: str,
    source: common.Source,
    output: str | None,
    overwrite: bool,
    weights: str | None,
    missing: Any,
    scheduler: str | None,
    as_json: bool,
) -> None:
    """Add to SKETCH the rows appended to SOURCE since it was saved. Only those are read.

    SKETCH may be a scan.
    """
    from dask_sketch import Scan, Sketch, update

    if source.sample_dims:
        raise click.UsageError("The sketch knows its sample dimensions. Leave --sample-dims out.")
    if output is None:
        output, overwrite = sketch, True
    old = common.load(sketch, Sketch | Scan, "a sketch or a scan")
    common.check_save_path(output, overwrite, source.path)
    with common.scheduling(scheduler):
        if isinstance(old, Scan):
            data = source.open_for_scan(weights, old._by or None, like=old)
        else:
            data = source.open(weights, like=old.features.layout, private=old.privacy is not None)
        new = update(old, data, weights=weights, missing=missing)
    added = {"n_added": new.n_samples - old.n_samples}
    show_saved(new, added | {"output": common.save(new, output, overwrite)}, as_json)
