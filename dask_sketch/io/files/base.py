"""`Format`: what a module declares so that `open_data` and `write` can use it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from dask_sketch.features.categories import Category
from dask_sketch.io.text.dialect import TextOptions
from dask_sketch.store.locations import Location
from dask_sketch.store.staging import Stage


@dataclass(frozen=True)
class ReadOptions:
    """What to take from a file, and how."""

    var: str | Sequence[str] | None = None
    columns: Sequence[str] | None = None
    text: TextOptions = field(default_factory=TextOptions)
    private: bool = False
    schema: Mapping[str, Any] = field(default_factory=dict)  # declared Arrow types, by column
    categories: Sequence[Category] = ()  # in a text file, their cells are read as they are typed
    id_column: str | None = None  # becomes the index
    find_ids: bool = False  # a table of vectors is indexed by its column of ids
    lazy_names: bool = False  # rows' names are only to be written out, so they need no index
    matrix: str = "X"  # of an AnnData, to take if it is there and `var` names none
    # For the files that a file refers to.
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)


@dataclass(frozen=True)
class Output:
    """Where and how to write. A writer fills `stage.output`, which then replaces `target`."""

    target: Location
    stage: Stage
    name: str  # what to call the values
    local: bool  # the result is in memory, so no cluster is needed
    must_fit: bool = False  # the target is an array whose layout has to be kept
    raw_cells: bool = False  # text that a spreadsheet would run is written as it is


@dataclass(frozen=True)
class Format:
    """How one kind of file is recognised, read and written.

    A file is of this format if it starts with one of `magic`, and `confirms` agrees. A format
    with no `magic` goes by `suffixes`, which also choose the format to write.
    """

    name: str
    suffixes: tuple[str, ...]
    read: Callable[[Location, ReadOptions], Any]
    # Takes a dask array, an xarray object or a frame.
    write: Callable[[Any, Output], None] | None = None
    # Several files as one. Without it, each is read alone and they are concatenated.
    read_many: Callable[[Sequence[Location], ReadOptions], Any] | None = None
    magic: tuple[bytes, ...] = ()
    confirms: Callable[[Location], bool] | None = None  # where formats share their first bytes
    in_folder: Callable[[Location], bool] | None = None  # whether a folder holds this format
    holds: Callable[[Any], bool] | None = None  # whether an object is an open file of this format
    read_object: Callable[[Any, ReadOptions], Any] | None = None
    table: bool = False  # `columns` chooses from it
    typed: bool = False  # it declares its columns' types, as every format with `magic` does
    variables: bool = False  # `var` chooses from it
    compressible: bool = False  # a name such as x.csv.gz can be written
