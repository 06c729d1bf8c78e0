"""The numbers behind the answers to a manager's questions."""
