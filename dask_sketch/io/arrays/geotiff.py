"""GeoTIFF, and GDAL's virtual mosaics, read through rasterio. A pixel is a row."""

from __future__ import annotations

import io
import os
import posixpath
import uuid
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import IO, TYPE_CHECKING, Any

import dask.array as da
import numpy as np
import xarray as xr

from dask_sketch.errors import warn
from dask_sketch.features.layout import BAND_FILE, BAND_NAME
from dask_sketch.io.arrays import georeference
from dask_sketch.io.files.base import Format, ReadOptions
from dask_sketch.io.files.patterns import as_named
from dask_sketch.io.write.geotiff import rasterio_module, write_geotiff
from dask_sketch.sources import grid_mapping
from dask_sketch.sources.arrays import CHUNK_BYTES
from dask_sketch.sources.frames import listed
from dask_sketch.sources.images import BAND, SAMPLE_DIMS
from dask_sketch.sources.missing import Decoder, decoder_for
from dask_sketch.store.locations import Location

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem
    from rasterio.io import DatasetReader

_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", b"<VRTData")
_MOST_PIXELS = 2**20  # in a chunk: with few bands, what is computed of a pixel outweighs the pixel
_ALPHA_BLOCKS = 25  # that are not blank are enough to tell transparency from a measurement


class _Opener:
    """An fsspec file system whose files are opened as GDAL needs them."""

    def __init__(self, fs: AbstractFileSystem) -> None:
        self.fs = fs

    def __getattr__(self, name: str) -> Any:
        return getattr(self.fs, name)

    def open(self, path: str, mode: str = "rb", **options: Any) -> IO[bytes]:
        file = self.fs.open(path, "rb")  # for a later page GDAL asks for "r", which would be text
        # In memory, every reader of a file gets the same object, and so the same position.
        return io.BytesIO(file.getvalue()) if isinstance(file, io.BytesIO) else file


@dataclass(frozen=True)
class _Page:
    """One of the images in a file. Most files have only the first."""

    place: Location
    number: int = 1

    @contextmanager
    def open(self) -> Iterator[Any]:
        """Closing the file after each read also frees the blocks that GDAL has cached."""
        rasterio, place = rasterio_module(), self.place
        with place.guarded(), ExitStack() as stack:
            try:
                opener = None if place.is_local else _Opener(place.fs)
                source = stack.enter_context(rasterio.open(place.path, opener=opener))
                if self.number > 1:
                    name = f"GTIFF_DIR:{self.number}:{source.name}"
                    source = stack.enter_context(rasterio.open(name))
                yield source
            except rasterio.errors.RasterioError as error:
                cause = error.__cause__ or error
                raise ValueError(
                    f"{place} cannot be read as GeoTIFF: {cause}. Check it."
                ) from error


@dataclass(frozen=True)
class _Band:
    """How one band is read. Its gaps are those of GDAL's mask for it, or of an alpha band."""

    index: int
    dtype: np.dtype  # once it is scaled and masked
    scaling: Decoder | None
    masked: bool  # GDAL has a mask for it
    shares_mask: bool  # and that mask is the whole image's
    alpha: int | None  # an alpha band that only GDAL's warper would apply to it


@dataclass(frozen=True)
class _Bands:
    """Names some bands of a file, and holds none of them."""

    page: _Page
    bands: tuple[_Band, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    ndim: int = 3


def _read_window(image: _Bands, region: tuple[slice, ...]) -> np.ndarray:
    window = tuple(part.indices(n)[:2] for part, n in zip(region[1:], image.shape[1:], strict=True))
    indexes = [band.index for band in image.bands]
    with image.page.open() as source:
        if len({source.dtypes[index - 1] for index in indexes}) == 1:
            stored = source.read(indexes, window=window)
        else:
            stored = [source.read(index, window=window) for index in indexes]
        values = np.asarray(stored, image.dtype)
        shared_gaps = None
        for band, raw, plane in zip(image.bands, stored, values, strict=True):
            if band.scaling:
                plane[:] = band.scaling(raw)
            if band.masked and not band.shares_mask:
                np.copyto(plane, np.nan, where=source.read_masks(band.index, window=window) == 0)
            elif band.masked or band.alpha:
                if shared_gaps is None and band.masked:
                    shared_gaps = source.read_masks(band.index, window=window) == 0
                elif shared_gaps is None:
                    shared_gaps = source.read(band.alpha, window=window) == 0
                np.copyto(plane, np.nan, where=shared_gaps)
    return values[region[0]]


def _is_transparency(source: Any, index: int) -> bool:
    """Whether most of a band's pixels that are not zero are fully opaque.

    GDAL marks any fourth band of bytes as alpha, and in aerial images it is the near infrared.
    Blocks are read from all over the image until enough of them had such pixels.
    """
    dtype = np.dtype(source.dtypes[index - 1])
    opaque = [255, np.iinfo(dtype).max] if dtype.kind in "iu" else [1, 255]
    blocks = np.ceil(np.divide(source.shape, source.block_shapes[index - 1])).astype(int)
    n_shown = n_opaque = n_blocks = 0
    for block in np.random.default_rng(0).permutation(blocks.prod()):
        window = source.block_window(index, *divmod(block, blocks[1]))
        values = source.read(index, window=window)
        n_shown += int(np.sum(values > 0))
        n_opaque += int(np.isin(values, opaque).sum())
        n_blocks += bool(np.any(values > 0))
        if n_blocks == _ALPHA_BLOCKS:
            break
    return 2 * n_opaque >= n_shown


def _chosen(source: DatasetReader, var: Any, place: Location) -> list[int]:
    known = {str(index): index for index in source.indexes}
    known |= {name: index for index, name in enumerate(source.descriptions, 1) if name}
    asked = [str(name) for name in np.atleast_1d(var)]
    if absent := [name for name in asked if name not in known]:
        raise ValueError(
            f"{place} has no band {absent[0]!r}. Choose among {listed(list(known), 40)} with var= "
            "(--var)."
        )
    return [known[name] for name in asked]


def _band(source: DatasetReader, index: int, alpha: int | None, alpha_is_data: bool) -> _Band:
    at = index - 1
    stored = np.dtype(source.dtypes[at].replace("complex_int16", "complex64"))
    packing = {"scale_factor": source.scales[at], "add_offset": source.offsets[at]}
    scaling = decoder_for(stored, packing, netcdf=False)
    flags = {flag.name for flag in source.mask_flag_enums[at]}
    masked = "all_valid" not in flags and not ("alpha" in flags and alpha_is_data)
    dtype = scaling.dtype if scaling else stored
    if masked or alpha:
        dtype = np.result_type(dtype, np.float32)
    return _Band(index, dtype, scaling, masked, "per_dataset" in flags, None if masked else alpha)


def _bands(source: Any, options: ReadOptions, place: Location) -> list[_Band]:
    """The bands that hold data."""
    indexes = list(source.indexes) if options.var is None else _chosen(source, options.var, place)
    kinds = [kind.name for kind in source.colorinterp]
    alpha = kinds.index("alpha") + 1 if "alpha" in kinds else None
    if alpha is None or (options.var is not None and alpha in indexes):
        return [_band(source, index, None, alpha_is_data=True) for index in indexes]
    if options.private or _is_transparency(source, alpha):  # privacy allows no look at the rows
        if options.private and options.var is None:
            warn(f"Band {alpha} of {place} is alpha. If it is data, name it in var= (--var).")
        return [_band(source, i, alpha, alpha_is_data=False) for i in indexes if i != alpha]
    if options.var is None and any(flag.name == "alpha" for flag in source.mask_flag_enums[0]):
        warn(
            f"Band {alpha} of {place} is marked as alpha, but is mostly not opaque, so it is kept "
            "as data. As in GDAL, pixels where it is 0 are gaps. To keep them, name it with the "
            "other bands in var= (--var)."
        )
    return [_band(source, index, None, alpha_is_data=False) for index in indexes]


def _chunks(block: Sequence[int], shape: Sequence[int], pixel_bytes: int) -> tuple[int, int]:
    """Whole tiles or strips, joined along the rows and then downwards."""
    room = min(CHUNK_BYTES // pixel_bytes, _MOST_PIXELS)
    width = min(shape[1], block[1] * max(1, room // (block[0] * block[1])))
    return min(shape[0], block[0] * max(1, room // (block[0] * width))), width


def _open_page(page: _Page, options: ReadOptions, n_images: int) -> xr.DataArray:
    with page.open() as source:
        bands = _bands(source, options, page.place)
        names = [source.descriptions[band.index - 1] or "" for band in bands]
        coords = georeference.coordinates(source.crs, source.transform, *source.shape)
        block, shape = source.block_shapes[0], source.shape
        if source.transform.is_identity and (source.gcps[0] or source.rpcs):
            warn(f"{page.place} is placed by control points, which results do not keep. Warp it.")
    dtype = np.result_type(*(band.dtype for band in bands))
    values = da.from_array(
        _Bands(page, tuple(bands), (len(bands), *shape), dtype),
        (-1, *_chunks(block, shape, n_images * len(bands) * dtype.itemsize)),
        f"read-geotiff-{uuid.uuid4().hex}",
        asarray=False,
        getitem=_read_window,
        meta=np.empty((0, 0, 0), dtype),
    )
    coords[BAND] = xr.Variable(BAND, [band.index for band in bands])
    if any(names):
        coords[BAND_NAME] = xr.Variable(BAND, names)
    attrs = {grid_mapping.KEY: georeference.MAPPING, SAMPLE_DIMS: "y x"}
    return xr.DataArray(values, coords, (BAND, "y", "x"), "image", attrs)


def _pages(place: Location) -> list[_Page]:
    """The pages that are as large as the first. GDAL counts no overview or mask as a page."""
    pages = [first := _Page(place)]
    with first.open() as source:
        shape = source.shape
        listing = source.tags(ns="SUBDATASETS") if source.driver == "GTiff" else {}
    names = [name for key, name in listing.items() if key.endswith("_NAME")]  # GTIFF_DIR:2:path
    for number in sorted(int(name.split(":")[1]) for name in names)[1:]:
        with (page := replace(first, number=number)).open() as source:
            if source.shape == shape:
                pages.append(page)
    if len(pages) < len(names):
        warn(
            f"{len(names) - len(pages)} of the {len(names)} pages of {place} differ in size from "
            "the first, and are left out. To read one, save it alone with gdal_translate."
        )
    return pages


def _stacked(images: Sequence[xr.DataArray]) -> xr.DataArray:
    """All the bands of `images`, on the grid of the first."""
    first = images[0]
    values = da.concatenate([image.data.rechunk((-1, *first.data.chunks[1:])) for image in images])
    coords = {key: first[key].variable for key in ("y", "x", georeference.MAPPING)}
    coords[BAND] = xr.Variable(BAND, np.arange(1, len(values) + 1))
    if any(BAND_NAME in image.coords for image in images):
        names = [image.coords.get(BAND_NAME, [""] * len(image)) for image in images]
        coords[BAND_NAME] = xr.Variable(BAND, np.concatenate(names))
    return xr.DataArray(values, coords, first.dims, first.name, first.attrs)


def _open(place: Location, options: ReadOptions, n_files: int = 1) -> xr.DataArray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio_module().errors.NotGeoreferencedWarning)
        pages = _pages(place)
        images = [_open_page(page, options, n_files * len(pages)) for page in pages]
    return _stacked(images) if len(images) > 1 else images[0]


def _same_grid(first: xr.DataArray, other: xr.DataArray) -> bool:
    crs = [georeference.crs_of(image, "x") for image in (first, other)]
    if first.shape[1:] != other.shape[1:] or crs[0] != crs[1]:
        return False
    a, b = (georeference.transform_of(image, "y", "x", crs[0]) for image in (first, other))
    return a.almost_equals(b, 1e-6 * abs(a.determinant) ** 0.5)


def _file_names(places: Sequence[Location]) -> list[str]:
    """Each file's name, with the folders that tell it from the others, as in 2020/red.tif."""
    paths = [
        posixpath.join("/", place.parent.path.partition("?")[0], place.name) for place in places
    ]
    shared = posixpath.commonpath([posixpath.dirname(path) for path in paths])
    return [posixpath.relpath(path, shared) for path in paths]


def _read_many(places: Sequence[Location], options: ReadOptions) -> xr.DataArray:
    """Images of one grid, as when each band or date has its own file, with all their bands."""
    first, *others = images = [_open(place, options, len(places)) for place in places]
    for place, image in zip(places[1:], others, strict=True):
        if not _same_grid(first, image):
            raise ValueError(
                f"{place} is not on the grid of {places[0]}, so they cannot be bands of one image. "
                "Resample them, or make tiles into a mosaic with gdalbuildvrt and open that."
            )
    files = np.repeat(_file_names(places), [len(image) for image in images])
    return _stacked(images).assign_coords({BAND_FILE: (BAND, files)})


def _holds(data: Any) -> bool:
    return type(data).__module__.startswith("rasterio.") and hasattr(data, "read_masks")


def _read_object(source: Any, options: ReadOptions) -> xr.DataArray:
    if source.mode != "r" or not os.path.isfile(source.name):
        raise ValueError(
            "This rasterio dataset is not a finished file on a disk, so workers cannot open it. "
            "Pass its path or URL, or wrap it with rioxarray.open_rasterio."
        )
    image = _open(as_named(source.name), options)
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
