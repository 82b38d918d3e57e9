"""A co-simulation FMU as the plant, through FMPy."""
