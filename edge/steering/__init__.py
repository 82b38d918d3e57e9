"""Steer: the targets and shares that orders, batteries, gensets and the tie call for."""
