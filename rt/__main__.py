"""`python -m rt` is the crankloop command."""

from rt.cli.main import main

if __name__ == "__main__":
    main()
