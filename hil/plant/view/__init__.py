"""A plant as people see it: its one-line diagram, power flow and modes."""
