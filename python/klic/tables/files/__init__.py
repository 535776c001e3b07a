"""Read a delimited text file."""
