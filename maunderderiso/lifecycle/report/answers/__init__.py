"""A manager's questions, each answered in sentences and a table."""
