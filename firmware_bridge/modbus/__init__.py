"""Inverters over Modbus."""
