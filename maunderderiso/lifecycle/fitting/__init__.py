"""Models in, optima out: starts, batches and retries."""
