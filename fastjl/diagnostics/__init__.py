"""Measures what an operator does to data."""
