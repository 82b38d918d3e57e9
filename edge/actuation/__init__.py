"""Act: what is sent to the inverters, within limits and ramps."""
