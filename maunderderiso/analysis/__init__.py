"""What is done with fits: selection, comparison and impact analysis."""
