"""Sources of PMU frames."""
