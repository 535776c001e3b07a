"""The design on a grid of waves by subjects, checked, with each covariate's type."""
