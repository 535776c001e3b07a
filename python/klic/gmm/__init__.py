"""Estimation on arrays: no frames and no printing.

Shapes use N subjects (n in one block), T waves, K columns, m moments and B candidates.
Subjects run along the last axis, so that element-wise work is vectorised.
"""
