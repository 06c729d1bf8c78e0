"""The salvage rule and the take limit of Deriso (2011)."""
