"""Tables and settings in, one validated and immutable Study out."""
