"""The command line."""

from maunderderiso.cli.lifecycle import main

__all__ = ["main"]
