"""DPsim, an open simulator of electromagnetic transients, as the plant."""
