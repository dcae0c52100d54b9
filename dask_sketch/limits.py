"""Sizes past which a request or a file is refused, before any memory is taken.

docs/scaling.md lists them.
"""

import math

MAX_COLUMNS = 2**21  # d, for a sketch
MAX_SIZE = 2**24  # m
MAX_ORDER = 10_000  # k
MAX_CLUSTERS = 65_536  # k, for k-means from data or cells
MAX_CENTER_VALUES = 2**27  # k × d
MAX_CELL_VALUES = 2**27  # m, for cells
MAX_DENSE_ENTRIES = 2**27  # d × m of a dense operator, or d × rank of a basis
MAX_DECODED = 2**28  # k × m, for k-means and mixtures
MAX_MATRIX_ENTRIES = 2**30  # d × m, where a structured operator is multiplied out
MAX_STABLE_ENTRIES = 2**25  # d × m of a robust sketch, of which the decoder holds several copies
MAX_EXPERT_VALUES = 2**25  # k × d × d, in a regressor's covariances
MAX_PLACE = 128  # of the 32-bit digits of a saved total, on either side of the point
MAX_GROUPS = 10_000  # distinct labels in `by=`
MAX_GROUPED = 2**28  # groups × m
MAX_SCANNED = 2**22  # groups × d, for a scan
MAX_GRAPH_EDGES = 2**28  # of a graph that spectral clustering holds on the driver
MAX_FILE_ARRAYS = 10_000
MAX_FILE_BYTES = 2**32  # all the arrays that one saved file declares
MAX_METADATA_BYTES = 2**27

LARGEST_VALUE = 1e150  # a square of more would overflow, so such a value counts as infinite


def check_product(limit: int, remedy: str, /, **sizes: int) -> None:
    """Refuse sizes that may each be allowed, but whose product would take too much memory."""
    if math.prod(map(int, sizes.values())) > limit:
        factors = " × ".join(f"{size:,} {name.replace('_', ' ')}" for name, size in sizes.items())
        raise ValueError(
            f"{factors} is past the limit of {limit:,}, and would take too much memory. {remedy}"
        )
