"""Plots, the report, result tables and saved results."""
