"""Data-generating processes, and the simulation study of the paper."""
