"""Emulated PMUs and inverters."""
