"""Decoders of Fourier sketches: k-means centres, mixtures and synthetic rows."""
