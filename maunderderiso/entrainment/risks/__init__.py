"""The competing-risks life cycle of Smith, Polansky and Nobriga (2021)."""
