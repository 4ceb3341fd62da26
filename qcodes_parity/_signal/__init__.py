"""From a digitizer's codes to r: mixing down, sums, the projection, spurs and alarms."""
