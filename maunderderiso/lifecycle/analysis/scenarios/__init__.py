"""What would have happened, and what may happen next."""
