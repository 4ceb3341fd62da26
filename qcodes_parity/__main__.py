from qcodes_parity.cli import main

if __name__ == "__main__":
    main()
