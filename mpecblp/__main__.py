"""`python -m mpecblp` is the `mpecblp` command."""

from mpecblp.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
