"""`marginalize`: from a user's own joint density to the general integral."""
