"""From models to their optima, one at a time or in batches."""
