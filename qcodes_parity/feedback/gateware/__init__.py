"""The FPGA's logic, written in Amaranth. It needs the extra `fpga`.

This code describes circuits. `m.d.sync += x.eq(y)` makes the register x take the value y at the
next clock edge, `with m.If(...)` makes that conditional, and `Mux(c, a, b)` is a if c, else b.
Amaranth names a `Signal` after the Python variable that it is assigned to, so renaming such a
variable changes the exported Verilog.
"""
