"""The release number."""

from maunderderiso import running

__version__ = running.release()
