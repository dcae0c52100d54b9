"""Nearest neighbours, close pairs and spectral clustering, for data larger than memory.

A search sorts the rows into small k-means cells, and compares only rows that share a cell. These
words are used throughout:

- A *member* is a fitted row, and a *query* is a row whose neighbours are wanted. In a *graph*,
  every row is both.
- A row's *routes* are its nearest cells, nearest first. A member is kept in the first few, its
  *homes*. A query looks in the first few, its *visits*.
- The *check rows* are a sample of the queries. They are compared with every member, which tells
  how many homes and visits are needed, and then what recall was reached.
- A query's *list* is its nearest members so far.

`NearestNeighbors.fit` reads the rows into a `Table` (`reading`, `table`), which keeps them in
memory or in a folder (`scratch`), and gives each row its routes (`index`, `routing`). `kneighbors`
runs a `Search` (`search`). That chooses the homes and visits (`planning`), brings the rows of each
cell together in tasks (`shards`), compares them (`compare`), and merges the tasks' lists.
"""
