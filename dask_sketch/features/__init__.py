"""What a row becomes: working coordinates, frequencies and feature maps."""
