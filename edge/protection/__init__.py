"""Judge and decide: the monitors, and the table of modes."""
