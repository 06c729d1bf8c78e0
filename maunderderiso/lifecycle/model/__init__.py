"""The equations: curves, observations and parameters."""
