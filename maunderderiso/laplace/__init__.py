"""Integration, optimisation and uncertainty. Nothing here knows about fish."""
