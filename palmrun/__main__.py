"""`python -m palmrun`."""

from palmrun.runner.cli import main

if __name__ == "__main__":
    main()
