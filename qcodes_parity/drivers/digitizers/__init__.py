"""One driver for each vendor's digitizer. All implement `interfaces.Digitizer`."""
