"""What users get back: plain data that prints, plots and can be saved."""
