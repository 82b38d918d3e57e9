"""Emulated inverters: Modbus registers in front of the plant's droops."""
