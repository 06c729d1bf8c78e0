"""How far to trust the choice of model."""
