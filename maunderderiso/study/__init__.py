"""Files and data frames in, one validated and immutable Study out."""
