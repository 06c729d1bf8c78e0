"""`python -m maunderderiso`."""

from maunderderiso.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
