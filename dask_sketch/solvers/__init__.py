"""From a sketch or a sample to a model, on the driver and with no dask."""
