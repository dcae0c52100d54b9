"""GeoTIFF, and GDAL's virtual mosaics, read through rasterio. A pixel is a row."""

import os
import uuid
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dask_sketch.errors import warn
from dask_sketch.formats import georeference
from dask_sketch.formats.base import Format, ReadOptions
from dask_sketch.formats.write_geotiff import rasterio_module, write_geotiff
from dask_sketch.sources import grid_mapping
from dask_sketch.sources.arrays import CHUNK_BYTES
from dask_sketch.sources.frames import listed
from dask_sketch.sources.images import BAND, BAND_NAME, SAMPLE_DIMS
from dask_sketch.sources.missing import Decoder, decoder_for
from dask_sketch.store.locations import Location

_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", b"<VRTData")
_MOST_PIXELS = 2**20  # in a chunk: with few bands, what is computed of a pixel outweighs the pixel
_PROBE = 64  # the side of each window in which an alpha band is looked at


@contextmanager
def _opened(place: Location) -> Iterator[Any]:
    """Closing the file after each read also frees the blocks that GDAL has cached."""
    rasterio = rasterio_module()
    with place.guarded():
        try:
            with rasterio.open(place.path, opener=None if place.is_local else place.fs) as source:
                yield source
        except rasterio.errors.RasterioError as error:
            cause = error.__cause__ or error
            raise ValueError(f"{place} cannot be read as GeoTIFF: {cause}. Check it.") from error


@dataclass(frozen=True)
class _Bands:
    """Names some bands of a file, and holds none of them."""

    place: Location
    indexes: tuple[int, ...]
    decoders: tuple[Decoder | None, ...]
    alpha: int | None  # the band that is zero where there is no data
    masks: tuple[int, ...]  # for each band, the band whose mask it has, or 0 for none
    shape: tuple[int, ...]
    dtype: np.dtype
    ndim: int = 3


def _read_window(bands: _Bands, region: tuple[slice, ...]) -> np.ndarray:
    window = tuple(part.indices(n)[:2] for part, n in zip(region[1:], bands.shape[1:], strict=True))
    with _opened(bands.place) as source:
        if len({source.dtypes[index - 1] for index in bands.indexes}) == 1:
            stored = source.read(bands.indexes, window=window)
        else:
            stored = [source.read(index, window=window) for index in bands.indexes]
        masks = {index: source.read_masks(index, window=window) for index in {*bands.masks} - {0}}
        alpha = source.read(bands.alpha, window=window) if bands.alpha else None
    values = np.asarray(stored, bands.dtype)
    for band, raw, decoder, mask in zip(values, stored, bands.decoders, bands.masks, strict=True):
        if decoder:
            band[:] = decoder(raw)
        if mask:
            band[masks[mask] == 0] = np.nan
    if alpha is not None:
        values[:, alpha == 0] = np.nan
    return values[region[0]]


def _is_transparency(source: Any, index: int) -> bool:
    """GDAL calls any fourth band of bytes alpha, and in aerial images it is the near infrared."""
    rows, columns = (np.linspace(0, max(n - _PROBE, 0), 5).astype(int) for n in source.shape)
    windows = [((y, y + _PROBE), (x, x + _PROBE)) for y in rows for x in columns]
    values = np.concatenate([source.read(index, window=w).ravel() for w in windows])
    shown = values[values > 0]
    return not shown.size or bool(np.mean(shown == shown.max()) > 0.5)


def _names(source: Any) -> list[str] | None:
    names = list(source.descriptions)
    return names if all(names) and len(set(names)) == len(names) else None


def _chosen(source: Any, var: Any, place: Location) -> list[int]:
    known = {str(index): index for index in source.indexes}
    known |= {name: index for index, name in enumerate(source.descriptions, 1) if name}
    asked = [str(name) for name in np.atleast_1d(var)]
    if absent := [name for name in asked if name not in known]:
        raise ValueError(
            f"{place} has no band {absent[0]!r}. Choose among {listed(list(known), 40)} with var= "
            "(--var)."
        )
    return [known[name] for name in asked]


def _indexes(source: Any, options: ReadOptions, place: Location) -> tuple[list[int], int | None]:
    """The bands that hold data, and the alpha band."""
    indexes = list(source.indexes) if options.var is None else _chosen(source, options.var, place)
    kinds = [kind.name for kind in source.colorinterp]
    alpha = kinds.index("alpha") + 1 if "alpha" in kinds else None
    if alpha is None or (options.var is not None and alpha in indexes):
        return indexes, None
    if options.private or _is_transparency(source, alpha):  # privacy allows no look at the rows
        if options.private and options.var is None:
            warn(f"Band {alpha} of {place} is alpha. If it is data, name it in var= (--var).")
        return [index for index in indexes if index != alpha], alpha
    return indexes, None


def _bands(source: Any, indexes: list[int], alpha: int | None, place: Location) -> _Bands:
    decoders, masks, dtypes = [], [], []
    for at in (index - 1 for index in indexes):
        stored = np.dtype(source.dtypes[at].replace("complex_int16", "complex64"))
        attrs = {"scale_factor": source.scales[at], "add_offset": source.offsets[at]}
        decoder = decoder_for(stored, attrs | {"nodata": source.nodatavals[at]}, netcdf=False)
        flags = {flag.name for flag in source.mask_flag_enums[at]}
        masks.append(indexes[0] if flags == {"per_dataset"} else 0 if flags else at + 1)
        decoders.append(decoder)
        dtypes.append(decoder.dtype if decoder else stored)
    dtype = np.result_type(*dtypes, *([np.float32] if alpha or any(masks) else []))
    shape = (len(indexes), *source.shape)
    return _Bands(place, tuple(indexes), tuple(decoders), alpha, tuple(masks), shape, dtype)


def _chunks(block: Sequence[int], shape: Sequence[int], pixel_bytes: int) -> tuple[int, int]:
    """Whole tiles or strips, joined along the rows and then downwards."""
    room = min(CHUNK_BYTES // pixel_bytes, _MOST_PIXELS)
    width = min(shape[1], block[1] * max(1, room // (block[0] * block[1])))
    return min(shape[0], block[0] * max(1, room // (block[0] * width))), width


def _open(place: Location, options: ReadOptions, n_files: int = 1) -> xr.DataArray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio_module().errors.NotGeoreferencedWarning)
        with _opened(place) as source:
            indexes, alpha = _indexes(source, options, place)
            bands, names = _bands(source, indexes, alpha, place), _names(source)
            coords = georeference.coordinates(source.crs, source.transform, *source.shape)
            block = source.block_shapes[0]
            if source.transform.is_identity and (source.gcps[0] or source.rpcs):
                warn(f"{place} is placed by control points, which results do not keep. Warp it.")
    pixel_bytes = n_files * len(indexes) * bands.dtype.itemsize
    values = da.from_array(
        bands,
        (-1, *_chunks(block, bands.shape[1:], pixel_bytes)),
        f"read-geotiff-{uuid.uuid4().hex}",
        asarray=False,
        getitem=_read_window,
        meta=np.empty((0, 0, 0), bands.dtype),
    )
    coords[BAND] = xr.Variable(BAND, indexes)
    if names:
        coords[BAND_NAME] = xr.Variable(BAND, [names[index - 1] for index in indexes])
    attrs = {grid_mapping.KEY: georeference.MAPPING, SAMPLE_DIMS: "y x"}
    return xr.DataArray(values, coords, (BAND, "y", "x"), "image", attrs)


def _same_grid(first: xr.DataArray, other: xr.DataArray) -> bool:
    crs = [georeference.crs_of(image, "x") for image in (first, other)]
    if first.shape[1:] != other.shape[1:] or crs[0] != crs[1]:
        return False
    a, b = (georeference.transform_of(image, "y", "x", crs[0]) for image in (first, other))
    return a.almost_equals(b, 1e-6 * abs(a.determinant) ** 0.5)


def _read_many(places: Sequence[Location], options: ReadOptions) -> xr.DataArray:
    """Images of one grid, as when each band or date has its own file, with all their bands."""
    first, *others = images = [_open(place, options, len(places)) for place in places]
    for place, image in zip(places[1:], others, strict=True):
        if not _same_grid(first, image):
            raise ValueError(
                f"{place} is not on the grid of {places[0]}, so they cannot be bands of one image. "
                "Resample them, or make tiles into a mosaic with gdalbuildvrt and open that."
            )
    values = da.concatenate([image.data.rechunk((-1, *first.data.chunks[1:])) for image in images])
    coords = {key: first[key].variable for key in ("y", "x", georeference.MAPPING)}
    coords[BAND] = xr.Variable(BAND, np.arange(1, len(values) + 1))
    names = [name for image in images for name in np.ravel(image.coords.get(BAND_NAME, ()))]
    if len(set(names)) == len(names) == len(values):
        coords[BAND_NAME] = xr.Variable(BAND, names)
    return xr.DataArray(values, coords, first.dims, first.name, first.attrs)


def _holds(data: Any) -> bool:
    return type(data).__module__.startswith("rasterio.") and hasattr(data, "read_masks")


def _read_object(source: Any, options: ReadOptions) -> xr.DataArray:
    if source.mode != "r" or not os.path.isfile(source.name):
        raise ValueError(
            "This rasterio dataset is not a finished file on a disk, so workers cannot open it. "
            "Pass its path or URL, or wrap it with rioxarray.open_rasterio."
        )
    image = _open(Location.of(source.name), options)
    if image.shape[1:] != source.shape:
        raise ValueError(
            "This rasterio dataset is an overview, and workers would open the whole image. Pass "
            "rioxarray.open_rasterio(path, overview_level=...)."
        )
    return image


FORMAT = Format(
    "GeoTIFF",
    (".tif", ".tiff"),
    _open,
    write_geotiff,
    _read_many,
    magic=_MAGIC,
    holds=_holds,
    read_object=_read_object,
    variables=True,
)
