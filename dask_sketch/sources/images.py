"""What is particular to images: a pixel is a row, and bands may have names as well as numbers."""

from collections import Counter
from collections.abc import Collection, Iterable

import numpy as np
import xarray as xr

from dask_sketch.errors import warn
from dask_sketch.features.layout import BAND_FILE, BAND_NAME, Layout, order_by_name
from dask_sketch.sources.masking import masked

BAND = "band"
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


def _numbered(names: Iterable[str]) -> list[str]:
    """Names that repeat, as in a stack of dates, told apart: red, nir, red (2), nir (2)."""
    seen: Counter[str] = Counter()
    numbered = []
    for name in names:
        seen[name] += 1
        numbered.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return numbered


def with_bands_of(like: Layout, image: xr.DataArray) -> xr.DataArray:
    """`image` with the bands that `like` has, by their names if all of both have one."""
    image = image.drop_vars(BAND_FILE, errors="ignore")  # any file may hold the same bands
    if BAND_NAME not in image.coords or not {BAND, BAND_NAME} <= like.coords.keys():
        return image
    wanted = like.coords[BAND_NAME].values.tolist()
    found = [str(name) for name in image[BAND_NAME].values.ravel()]
    if "" in wanted or "" in found:
        return image.drop_vars(BAND_NAME)
    order = order_by_name(_numbered(found), _numbered(wanted))
    image = image if order is None else image.isel({BAND: order})
    return (
        image.assign_coords({BAND: like.coords[BAND].values})
        if image[BAND].size == len(wanted)
        else image
    )


def with_bands_scaled(image: xr.DataArray) -> xr.DataArray:
    """An image from rioxarray, with the scales and offsets that differ among its bands applied.

    rioxarray lists those for all the file's bands, and the coordinate says which bands are left.
    """
    attrs = dict(image.attrs)
    listed = {key: np.ravel(attrs.pop(key)) for key in ("scales", "offsets") if key in attrs}
    if not listed or BAND not in image.coords or image.dtype.kind not in "iuf":
        return image
    numbers = image[BAND].variable
    n_bands = min(map(len, listed.values()))
    from_file = image.dtype.kind != "f" or "rasterio_dtype" in image.encoding
    if not (from_file and np.isin(numbers, np.arange(1, n_bands + 1)).all()):
        warn(
            "The image lists scales or offsets for its bands, which are not applied: they may have "
            "been already. Open it with mask_and_scale=True, or delete the attributes."
        )
        return image

    def of_each_band(key: str, common: float) -> xr.Variable:
        values = listed.get(key, np.full(n_bands, common))
        return xr.Variable(numbers.dims, values[numbers.values.astype(int) - 1].astype(float))

    scales = of_each_band("scales", attrs.pop("scale_factor", 1.0))
    offsets = of_each_band("offsets", attrs.pop("add_offset", 0.0))
    stored = masked(xr.Variable(image.dims, image.data, attrs, image.encoding))
    scaled = image.copy(deep=False, data=(stored * scales + offsets).data)
    scaled.attrs, scaled.encoding = stored.attrs, {}
    return scaled
