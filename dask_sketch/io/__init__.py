"""Input and output. `inputs.open_rows` is the door through which all data comes."""
