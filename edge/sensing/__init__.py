"""Sense: from PMU frames and inverter readings to one checked picture of the site."""
