"""Analyses that start from a result, one to a file."""
