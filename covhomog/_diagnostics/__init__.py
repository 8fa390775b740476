"""One file for each thing that can be wrong with data that were read."""
