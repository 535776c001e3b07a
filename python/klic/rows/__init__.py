"""Settle what each row of the table is for: its subject, its wave and its part in the fit."""
