"""`python -m dask_sketch`."""

from dask_sketch.cli import main

if __name__ == "__main__":
    main(prog_name="dask-sketch")
