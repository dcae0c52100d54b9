"""Reading zarr arrays without the hand-overs and copies that they do not need."""
