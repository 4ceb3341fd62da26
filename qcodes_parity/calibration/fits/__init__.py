"""Arrays in, a result with its errors and checks out. No fit touches an instrument."""
