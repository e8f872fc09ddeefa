"""``python -m jaxgreeks``."""

from jaxgreeks.cli import main

if __name__ == "__main__":
    main()
