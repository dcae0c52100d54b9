"""From a sketch to a model, on the driver."""
