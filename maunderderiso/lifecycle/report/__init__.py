"""Findings in words, plots, the report and its tables."""
