"""Plots, described once as plain data and drawn by each language."""
