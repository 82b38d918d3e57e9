"""Emulated meters and genset controllers."""
