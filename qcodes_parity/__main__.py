"""Lets `python -m qcodes_parity` stand for the `qcodes-parity` command."""

from qcodes_parity.cli import main

if __name__ == "__main__":
    main()
