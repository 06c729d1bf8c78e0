"""Finding the best model: the screen of curves, and the search of effects."""
