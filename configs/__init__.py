"""Built-in sites, profiles, plants, scenarios and suites."""
