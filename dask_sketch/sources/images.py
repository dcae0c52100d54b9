"""What is particular to images: a pixel is a row, and bands may have names as well as numbers."""

from collections.abc import Collection

import xarray as xr

from dask_sketch.errors import warn
from dask_sketch.features.layout import Layout, order_by_name

BAND, BAND_NAME = "band", "band_name"
SAMPLE_DIMS = "sample_dims"  # the attribute by which an image says that its pixels are the rows


def declared_dims(arrays: Collection[xr.DataArray]) -> tuple[str, ...]:
    """The sample dimensions that the arrays declare, if they do."""
    declared = {
        tuple(dim for dim in str(array.attrs.get(SAMPLE_DIMS, "")).split() if dim in array.dims)
        for array in arrays
    }
    if len(declared) == 1 and (dims := declared.pop()):
        return dims
    if all(array.dims == (BAND, "y", "x") for array in arrays):
        warn(
            "Each band is taken as a row, as bands come first. For pixels, pass "
            'sample_dims=("y", "x") (--sample-dims y,x); to keep bands, sample_dims="band".'
        )
    return ()


def with_bands_of(like: Layout, image: xr.DataArray) -> xr.DataArray:
    """`image` with the bands that `like` has, by their names if both have those."""
    if BAND_NAME not in image.coords or not {BAND, BAND_NAME} <= like.coords.keys():
        return image
    wanted = like.coords[BAND_NAME].values.tolist()
    order = order_by_name([str(name) for name in image[BAND_NAME].values.ravel()], wanted)
    image = image if order is None else image.isel({BAND: order})
    return (
        image.assign_coords({BAND: like.coords[BAND].values})
        if image[BAND].size == len(wanted)
        else image
    )
