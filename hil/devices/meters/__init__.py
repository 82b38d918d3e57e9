"""Emulated meters and genset controllers, and the readings of inverters that have no other instrument."""
