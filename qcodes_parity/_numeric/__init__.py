"""What compiled code is made of: numba's settings, vector types, buffers and array types."""
