"""From tables, formulas and declared types to one validated Panel of arrays."""
