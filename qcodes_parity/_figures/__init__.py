"""Plots as plain data, and the one place where matplotlib draws them."""
