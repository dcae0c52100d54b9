"""Reading and writing files. Each format is one module, and `registry` lists them."""
