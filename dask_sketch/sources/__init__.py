"""Any input as chunked rows, with the labels to put back."""
