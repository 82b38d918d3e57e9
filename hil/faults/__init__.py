"""Faults that a scenario can declare."""
