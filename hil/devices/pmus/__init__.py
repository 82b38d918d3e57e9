"""Emulated PMUs and concentrators."""
