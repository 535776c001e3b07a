"""Lower bounds on the KLIC of every model within a set of columns."""
