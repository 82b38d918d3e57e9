"""Turning a pandapower network into a plant."""
