"""The FPGA's logic in Amaranth, which the extra `fpga` brings."""
