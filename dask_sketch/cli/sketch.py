"""`dask-sketch sketch`."""

import hashlib
import re
from typing import Any
from urllib.parse import quote

import click

from dask_sketch.cli import common
from dask_sketch.cli.facts import sketch_facts
from dask_sketch.cli.privacy import PrivacyFlags, privacy_options
from dask_sketch.cli.terminal import report

_LONGEST_NAME = 100


def _subsample(ctx: click.Context, param: click.Parameter, text: str) -> int | str | None:
    if text not in ("auto", "all") and not text.isdecimal():
        raise click.BadParameter("expected 'auto', 'all' or a whole number.")
    return int(text) if text.isdecimal() else None if text == "all" else text


size_options = common.together(
    click.option("--size", type=int, metavar="M", help="The number of features in the sketch."),
    click.option(
        "--subsample",
        default="auto",
        callback=_subsample,
        metavar="N",
        help="Features computed for each row: 'auto' (the default), 'all' or a number.",
    ),
)
kind_option = click.option(
    "--kind",
    type=click.Choice(
        ["fourier", "quantized", "cells", "covariance", "quadratic", "quartic", "kernel", "robust"]
    ),
    default="fourier",
    help="fourier (the default) or quantized for k-means, mixtures, regression and subspaces; "
    "cells for k-means on wide rows or with many clusters; covariance or quadratic for PCA; "
    "quartic for ICA; kernel for kernel PCA; robust for stable mixtures.",
)
gamma_option = click.option(
    "--gamma",
    type=float,
    callback=lambda ctx, param, value: "auto" if value is None else value,
    help="For kernel PCA, the kernel is exp(-gamma |x - y|^2). The default is 1 / total variance.",
)
groups_option = click.option(
    "--groups",
    multiple=True,
    callback=common.names,
    metavar="LABELS",
    help="With --by and --epsilon, the public list of groups.",
)
standardize_option = click.option(
    "--standardize", is_flag=True, help="Give each column unit variance, whatever its units."
)


def _feature_map(path: str) -> Any:
    from dask_sketch.core.sketch import Sketch
    from dask_sketch.features.base import FeatureMap

    found = common.load(path, FeatureMap | Sketch, "a feature map or a sketch")
    return found.features if isinstance(found, Sketch) else found


def typed_groups(labels: list[str] | None, data: Any, by: str | None) -> list[Any] | None:
    """The labels as the values of the column would be. Only its dtype is looked at."""
    if labels is None:
        return None
    import numpy as np

    try:
        dtype = data[by].dtype
    except (IndexError, KeyError, NotImplementedError, TypeError):
        return labels  # `sketch` says that there is no such column
    kind = dtype.kind
    if dtype.name == "undeclared":  # its cells are text, which matches whatever it spells
        whole = all(re.fullmatch(r"0|-?[1-9][0-9]*", label) for label in labels)
        kind = "b" if {*map(str.lower, labels)} <= {"true", "false"} else "i" if whole else "U"
    convert: Any = {"i": int, "u": int, "f": float, "M": np.datetime64}.get(kind, str)
    try:
        return [label.lower() == "true" if kind == "b" else convert(label) for label in labels]
    except ValueError:
        raise ValueError(f"--groups must be values like those of {by!r}: {labels}.") from None


def _file_name(label: Any) -> str:
    """A name that no other label has, and that cannot lead out of the folder."""
    text = str(int(label) if isinstance(label, float) and label.is_integer() else label)
    name = quote(text, safe="", errors="backslashreplace")
    name = "%2E" + name[1:] if name.startswith(".") else name
    if not 0 < len(name) <= _LONGEST_NAME:
        name = f"{name[:_LONGEST_NAME]}-{hashlib.sha256(name.encode()).hexdigest()[:12]}"
    return f"{name}.zarr"


def _check_folder(output: str, overwrite: bool, *inputs: str | None) -> None:
    from dask_sketch import store
    from dask_sketch.errors import PathExistsError
    from dask_sketch.store.locations import Location, check_writable

    common.check_apart(output, *inputs)
    folder = Location.of(output, common.storage_options())
    check_writable(folder)
    if folder.is_free():
        return
    if not overwrite:
        raise PathExistsError(f"{folder} exists. Choose another path, or pass --overwrite.")
    members = map(folder.fs.unstrip_protocol, folder.fs.ls(folder.path, detail=False))
    if not all(store.is_saved(member, common.storage_options()) for member in members):
        raise PathExistsError(
            f"{folder} is not a folder of sketches alone, so it is not overwritten. Choose "
            "another path."
        )


def _save_groups(sketches: dict[Any, Any], output: str, overwrite: bool) -> dict[str, Any]:
    from dask_sketch.store.locations import Location
    from dask_sketch.store.staging import staging

    folder = Location.of(output, common.storage_options())
    groups = {}
    with staging(folder, overwrite=overwrite) as stage:
        for label, sketch in sketches.items():
            name = _file_name(label)
            path = (stage.output / name).path
            common.save(
                sketch, path if folder.is_local else folder.fs.unstrip_protocol(path), False
            )
            groups[str(label)] = sketch_facts(sketch) | {"output": (folder / name).label}
    return {"groups": groups, "output": folder.label}


@click.command("sketch")
@common.output_option("Where to save the sketch; with --by, a folder of them.")
@click.option(
    "-k", type=int, default=10, help="The most clusters or components to be learned (10)."
)
@kind_option
@gamma_option
@size_options
@standardize_option
@click.option("--features", metavar="PATH", help="A saved feature map, or a sketch, to merge with.")
@click.option("--save-features", metavar="PATH", help="Also save the feature map alone.")
@common.weights_option
@common.by_option
@groups_option
@common.categories_option
@common.missing_option
@click.option("--checkpoint", metavar="PATH", help="Save progress here. Run again to resume.")
@common.source_options
@privacy_options
@common.seed_option
@common.scheduler_option
@common.json_option
def command(
    source: common.Source,
    output: str,
    overwrite: bool,
    features: str | None,
    save_features: str | None,
    groups: list[str] | None,
    private: PrivacyFlags,
    seed: int | None,
    scheduler: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Read SOURCE once, and save a sketch of it.

    SOURCE is a path, URL or glob: zarr, NetCDF, GeoTIFF, .h5ad, .npy, Parquet, Arrow or text.
    """
    from dask_sketch.sketching.pipeline import sketch

    by, checkpoint = options["by"], options["checkpoint"]
    if groups and not (by and private):
        raise click.UsageError("--groups goes with --by and --epsilon.")
    if checkpoint and private:
        raise click.UsageError("A checkpoint holds exact sums, so it cannot go with --epsilon.")
    others = (source.path, private.ledger, checkpoint)
    check = _check_folder if by else common.check_save_path
    check(output, overwrite, *others, features, save_features)
    if save_features:
        common.check_save_path(save_features, overwrite, *others, output)
    shared = _feature_map(features) if features else None

    private.check_budget()
    with common.scheduling(scheduler):
        like = shared and shared.layout
        data = source.open(
            options["weights"],
            by,
            *private.person_names,
            like=like,
            private=bool(private),
            categories=options["categories"],
        )
        result = sketch(
            data,
            features=shared,
            sample_dims=source.sample_dims,
            privacy=private.terms(typed_groups(groups, data, by)),
            person=private.person_in(data),
            random_state=seed,
            storage_options=common.storage_options() if checkpoint else None,
            **options,
        )
    if by:
        facts = _save_groups(result, output, overwrite)
        result = next(iter(result.values()))
    else:
        facts = sketch_facts(result) | {"output": common.save(result, output, overwrite)}
    if save_features:
        facts["features"] = common.save(result.features, save_features, overwrite)
    report(facts, as_json)
