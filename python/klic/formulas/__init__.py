"""What a formula says, in either language, and how Python evaluates its own."""
