"""Edits saved files, loads them and uses what loads. test_checks.py runs this as a process.

    python -m tests.store.fuzz FOLDER [edits of each file] [seed]

Each edit is printed before it is tried, so the last line names the one that crashed. An edited file
may be refused with `ValueError`. One that loads may give any answer or an ordinary error, but it
must not crash, hang or take the machine's memory.
"""

import copy
import faulthandler
import resource
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np
import psutil

import dask_sketch as dsk
from dask_sketch import store
from tests.released import objects

SPARE_MEMORY = 3 * 2**30  # a summary may be 2 GiB
SECONDS_FOR_ONE = 240  # which leaves time to compile
WHOLE_NUMBERS = [-(2**31), -40_000, -1, 0, 1, 3, 17, 127, 40_000, 2**24, 2**31 - 1, 2**40, 2**70]
DTYPES = ["?", "u1", "i2", "i4", "i8", "u8", "f2", "f4", "f8", ">f8", ">i4", "c16", "U2"]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def resized(array, axis, length):
    places = np.arange(length) % max(array.shape[axis], 1)
    if not array.shape[axis]:
        return np.zeros((*array.shape[:axis], length, *array.shape[axis + 1 :]), array.dtype)
    return array.take(places, axis)


def edit_shape(record, rng):
    name = pick(rng, sorted(record.arrays))
    array = record.arrays[name]
    if not array.ndim or rng.random() < 0.2:
        array = pick(rng, [array.ravel(), array[None], array.T.copy(), np.zeros((), array.dtype)])
    else:
        axis = rng.integers(array.ndim)
        old = array.shape[axis]
        array = resized(array, axis, pick(rng, [0, 1, old // 2, max(old - 1, 0), old + 1, 4 * old]))
    record.arrays[name] = array
    return f"{name} has the shape {array.shape}"


def edit_length_everywhere(record, rng):
    """Arrays that agree with each other get past more checks."""
    old = pick(rng, [length for array in record.arrays.values() for length in array.shape])
    new = pick(rng, [0, 1, old // 2, old + 1, 2 * old])
    for name, array in record.arrays.items():
        for axis in np.flatnonzero(np.array(array.shape) == old):
            record.arrays[name] = array = resized(array, axis, new)
    return f"every length of {old} is {new}"


def edit_value(record, rng):
    names = [n for n, a in sorted(record.arrays.items()) if a.size and a.dtype.kind in "iuf"]
    array = record.arrays[name := pick(rng, names)]
    if array.dtype.kind == "f":
        value = pick(rng, [np.nan, np.inf, -1.0, 0.0, np.finfo(array.dtype).max, 1e-300])
    else:
        bounds = np.iinfo(array.dtype)
        value = pick(rng, [bounds.min, bounds.max, 0, min(array.size + 1, bounds.max)])
    where = pick(rng, [slice(None), 0, -1, rng.integers(array.size)])
    array.reshape(-1)[where] = value
    return f"{name}[{where}] is {value}"


def edit_dtype(record, rng):
    name, dtype = pick(rng, sorted(record.arrays)), pick(rng, DTYPES)
    with suppress(ValueError):
        record.arrays[name] = record.arrays[name].astype(dtype)
    return f"{name} holds {dtype}"


def drop_array(record, rng):
    del record.arrays[name := pick(rng, sorted(record.arrays))]
    return f"{name} is gone"


def numbers_in(holder, path=""):
    """Each number among the attributes. Those that only describe the source would be most."""
    for key, value in holder.items() if isinstance(holder, dict) else enumerate(holder):
        if isinstance(value, dict | list) and key not in ("spots", "steps"):
            yield from numbers_in(value, f"{path}{key}.")
        elif isinstance(value, int | float):
            yield holder, key, f"{path}{key}"


def edit_number(record, rng):
    holder, key, path = pick(rng, list(numbers_in(record.attrs)))
    holder[key] = pick(rng, [*WHOLE_NUMBERS, 0.5, 1e-300, None])
    return f"{path} is {holder[key]}"


EDITS = [edit_shape, edit_length_everywhere, edit_value, edit_number] * 2 + [edit_dtype, drop_array]


def uses(name, item, original):
    data = objects.data_of(name)
    yield lambda: repr(item)
    yield lambda: objects.answers(name, item)
    if hasattr(item, "__add__"):
        yield lambda: item + original
    if isinstance(item, dsk.Scan):
        yield lambda: (item.quantile(0.5), item.rows(3, "diverse"), item._repr_html_())
        yield lambda: (dsk.KMeans(2).fit(item), dsk.PCA(1).fit(item))
    features = getattr(item, "features", item)
    if hasattr(features, "fingerprint"):
        yield lambda: dsk.sketch(data[:50], features=features)
        yield lambda: features.transform(data[:5])
    elif hasattr(item, "nbytes"):
        yield lambda: item.partial_fit(data)


def fuzz(folder, count, seed):
    tried = loaded = 0
    for number, path in enumerate(sorted(folder.glob("*.zarr"))):
        whole, original = store.read(path), dsk.load(path)
        rng = np.random.default_rng([seed, number])
        for _ in range(count):
            record = copy.deepcopy(whole)
            print(path.name, pick(rng, EDITS)(record, rng), flush=True)
            faulthandler.dump_traceback_later(SECONDS_FOR_ONE, exit=True)
            tried += 1
            try:
                # As if it had been written with a valid checksum, which would be 20 times as slow.
                with mock.patch.object(store, "read", return_value=record):
                    item = dsk.load(path)
            except ValueError:
                continue
            loaded += 1
            for use in uses(path.stem, item, original):
                try:
                    use()
                except (MemoryError, RecursionError, SystemError):
                    raise
                except Exception as error:
                    if str(error) == "index is out of bounds":
                        raise  # from numba, when its checks are on
                    print("   ", type(error).__name__, str(error)[:80].partition("\n")[0])
    print(tried, loaded)


if __name__ == "__main__":
    faulthandler.enable()
    warnings.simplefilter("ignore")
    cap = psutil.Process().memory_info().data + SPARE_MEMORY
    resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
    count, seed = [*map(int, sys.argv[2:]), 0, 0][:2]
    fuzz(Path(sys.argv[1]), count or 20, seed)
