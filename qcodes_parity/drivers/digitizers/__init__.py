"""The interface of a digitizer, and a file for each vendor's."""
