"""Writing a first site file, and checking it against the devices. Nothing here writes to an inverter."""
