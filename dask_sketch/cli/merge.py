"""`dask-sketch merge`."""

import click

from dask_sketch.cli import common
from dask_sketch.cli.facts import show_saved


@click.command("merge")
@click.argument("sketches", nargs=-1, required=True)
@common.output_option("Where to save the total.")
@click.option(
    "--disjoint",
    is_flag=True,
    help="Declare that no person was in the data behind two of the sketches, in any group, so "
    "that their privacy losses do not add up.",
)
@common.storage_option
@common.json_option
def command(
    sketches: tuple[str, ...], output: str, overwrite: bool, disjoint: bool, as_json: bool
) -> None:
    """Add saved SKETCHES that share a feature map, or scans that were made with --like."""
    from dask_sketch.core.sketch import Sketch, merge
    from dask_sketch.scanning.result import Scan
    from dask_sketch.store.locations import Location

    places = [Location.of(path, common.storage_options()) for path in sketches]
    seen = set()
    for place in places:
        if (key := (place.is_local, place.path)) in seen:
            raise ValueError(f"{place} is named twice, which would count its rows twice.")
        seen.add(key)
    common.check_save_path(output, overwrite)
    parts = [common.load(path, Sketch | Scan, "a sketch or a scan") for path in sketches]
    for place, part in zip(places, parts, strict=True):
        if isinstance(part, Sketch) != isinstance(parts[0], Sketch):
            raise ValueError(f"Of {places[0]} and {place}, only one is a scan. Merge one kind.")
        if isinstance(part, Sketch) and part.features != parts[0].features:
            raise ValueError(
                f"{places[0]} and {place} have different feature maps. Make one again with the "
                f"other's map: dask-sketch sketch SOURCE --features {places[0]}"
            )
    total = merge(parts, disjoint=disjoint)
    show_saved(total, {"output": common.save(total, output, overwrite)}, as_json)
