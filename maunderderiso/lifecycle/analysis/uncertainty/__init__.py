"""Intervals beyond the delta method's."""
