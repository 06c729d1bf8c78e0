"""The life-cycle model: transitions, observations, and fitting."""
