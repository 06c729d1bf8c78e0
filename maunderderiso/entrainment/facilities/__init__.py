"""Adult entrainment from facility counts, after Smith (2019)."""
