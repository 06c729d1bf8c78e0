"""What is done with fits: selection, impacts, projections and diagnostics."""
