"""Sizes past which a request or a file is refused, before any memory is taken.

docs/scaling.md lists them.
"""

MAX_COLUMNS = 2**21  # d, for a sketch
MAX_SIZE = 2**24  # m
MAX_ORDER = 10_000  # k
MAX_CLUSTERS = 65_536  # k, for k-means from data or cells
MAX_CENTER_VALUES = 2**27  # k × d
MAX_CELL_VALUES = 2**27  # m, for cells
MAX_DENSE_ENTRIES = 2**27  # d × m of a dense operator, or d × rank of a basis
MAX_DECODED = 2**28  # k × m, for k-means and mixtures
MAX_PLACE = 128  # of the 32-bit digits of a saved total, on either side of the point
MAX_GROUPS = 10_000  # distinct labels in `by=`
MAX_FILE_ARRAYS = 10_000
MAX_FILE_BYTES = 2**32  # all the arrays that one saved file declares
MAX_METADATA_BYTES = 2**27

LARGEST_VALUE = 1e150  # a square of more would overflow, so such a value counts as infinite
