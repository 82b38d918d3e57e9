"""Emulated PMUs, inverters and meters. They do no I/O, so both clocks run the same ones."""
