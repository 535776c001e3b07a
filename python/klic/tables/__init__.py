"""Read files, frames and their columns."""
