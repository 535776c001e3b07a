"""Candidates, criteria and searches, and the analyses that build on them."""
