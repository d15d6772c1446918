"""`python -m emdx` runs the command line."""

from emdx.cli.main import main

if __name__ == "__main__":
    main()
