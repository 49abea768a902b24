"""`python -m indexctl`."""

from indexctl.cli.main import main

if __name__ == "__main__":
    main()
