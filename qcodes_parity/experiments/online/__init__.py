"""Tracking a stream as it is acquired."""
