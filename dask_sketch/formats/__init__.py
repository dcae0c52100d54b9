"""One module for each kind of file that `open_data` reads or `write` writes."""
