"""`dask-sketch plan`."""

from typing import Any, Literal

import click

from dask_sketch.cli import common, privacy
from dask_sketch.cli.sketch import kind_option, size_options
from dask_sketch.cli.terminal import report, say
from dask_sketch.typing import Kind


@click.command("plan")
@click.option("-n", "--rows", "n", type=float, required=True, help="A public guess of the rows.")
@click.option("-d", type=int, required=True, help="The number of columns.")
@click.option("-k", type=int, required=True, help="The number of clusters.")
@click.option("--epsilon", type=float, required=True, help="Each holder's privacy loss.")
@privacy.delta_option
@privacy.neighbors_option
@click.option("--holders", type=int, default=1, help="How many holders share the rows (1).")
@size_options
@click.option(
    "--save-features", metavar="PATH", help="Save a feature map for the holders, from no data."
)
@privacy.limit_options
@kind_option
@click.option(
    "--columns", multiple=True, callback=common.names, metavar="NAMES", help="The map's columns."
)
@common.overwrite_option
@common.storage_option
@common.seed_option
@common.json_option
def command(
    delta: float | None,
    neighbors: Literal["add-remove", "replace"] | None,
    save_features: str | None,
    bounds: Any,
    norm: float | None,
    kind: Kind,
    columns: list[str] | None,
    overwrite: bool,
    seed: int | None,
    as_json: bool,
    **sizes: Any,
) -> None:
    """Tell whether a private sketch can succeed. No data is read and no budget is spent."""
    from dask_sketch import plan
    from dask_sketch.errors import warn_unused

    if save_features:
        common.check_save_path(save_features, overwrite)
    else:
        of_map = {"bounds": bounds, "norm": norm, "columns": columns, "seed": seed}
        given = [f"--{name}" for name, value in of_map.items() if value is not None]
        warn_unused(given + ["--kind"] * (kind != "fourier"), "without --save-features")
    found = plan(delta=delta or 0.0, neighbors=neighbors or "add-remove", **sizes)
    saved = {}
    if save_features:
        features = found.features(
            bounds=bounds, norm=norm, kind=kind, columns=columns, random_state=seed
        )
        saved["features"] = common.save(features, save_features, overwrite)
    if not as_json:
        for line in str(found).split("\n"):
            say(line)
    report(found._describe() | saved if as_json else saved, as_json)
