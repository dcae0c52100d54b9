"""`dask-sketch merge`."""

import click

from dask_sketch.cli import common
from dask_sketch.cli.facts import sketch_facts
from dask_sketch.cli.terminal import report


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
    """Add saved SKETCHES that share a feature map."""
    from dask_sketch.core.sketch import Sketch, merge
    from dask_sketch.store.locations import Location

    places = [Location.of(path, common.storage_options()) for path in sketches]
    seen = set()
    for place in places:
        if (key := (place.is_local, place.path)) in seen:
            raise ValueError(f"{place} is named twice, which would count its rows twice.")
        seen.add(key)
    common.check_save_path(output, overwrite)
    parts = [common.load(path, Sketch, "a sketch") for path in sketches]
    for place, part in zip(places, parts, strict=True):
        if part.features != parts[0].features:
            raise ValueError(
                f"{places[0]} and {place} have different feature maps. Make one again with the "
                f"other's map: dask-sketch sketch SOURCE --features {places[0]}"
            )
    total = merge(parts, disjoint=disjoint)
    report(sketch_facts(total) | {"output": common.save(total, output, overwrite)}, as_json)
