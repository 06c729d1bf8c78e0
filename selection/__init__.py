"""AICc, weights and searches over sets of effects. Internal to maunderderiso.

Nothing here knows a model: each search is handed a function that fits a batch.
"""
