"""`dask-sketch info`."""

from typing import Any

import click

from dask_sketch.cli import common, facts
from dask_sketch.cli.terminal import report


def _array_facts(array: Any) -> dict[str, Any]:
    shape = dict(array.sizes) if hasattr(array, "sizes") else array.shape
    chunks = getattr(getattr(array, "data", array), "chunksize", None)
    return {"shape": shape, "dtype": str(array.dtype), "chunks": chunks}


def _data_facts(data: Any) -> dict[str, Any]:
    import xarray as xr

    from dask_sketch.sources.frames import is_frame

    if isinstance(data, xr.Dataset):
        return {"variables": {name: _array_facts(array) for name, array in data.data_vars.items()}}
    if is_frame(data):
        n_rows = None if hasattr(data, "npartitions") else len(data)
        return {"n_rows": n_rows, "columns": {name: str(t) for name, t in data.dtypes.items()}}
    return _array_facts(data)


def _is_ledger(path: str) -> bool:
    try:
        with open(path, "rb") as file:
            return b'"dask-sketch ledger"' in file.read(1000)
    except OSError:
        return False


@click.command("info")
@click.option("--save-features", metavar="PATH", help="Save a sketch's feature map alone.")
@common.overwrite_option
@common.source_options
@common.json_option
def command(
    source: common.Source, save_features: str | None, overwrite: bool, as_json: bool
) -> None:
    """Describe SOURCE: a saved scan, sketch, model or feature map, a ledger, or data."""
    import dask_sketch as dsk
    from dask_sketch.features.base import FeatureMap

    if save_features:
        common.check_save_path(save_features, overwrite, source.path)
        sketch = common.load(source.path, dsk.Sketch, "a sketch")
        saved = {"features": common.save(sketch.features, save_features, overwrite)}
        report(facts.sketch_facts(sketch) | saved, as_json)
    elif isinstance(source.path, str) and _is_ledger(source.path):
        report(dsk.Ledger(source.path)._describe(), as_json)
    elif not source.is_saved:
        report(_data_facts(source.open()), as_json)
    elif isinstance(found := common.load(source.path, object, "a saved file"), dsk.Sketch):
        report(facts.sketch_facts(found), as_json)
    elif isinstance(found, dsk.Scan):
        facts.show_saved(found, {}, as_json)
    elif isinstance(found, FeatureMap):
        report(facts.map_facts(found), as_json)
    elif hasattr(found, "sketch_"):
        facts.show_model(found, facts.model_facts(found), as_json)
    else:
        report({"type": type(found).__name__, "summary": repr(found)}, as_json)
