"""Principal and independent components, from sketches of moments."""
