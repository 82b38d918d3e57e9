"""Many runs at once: suites, sweeps, random fault mixes and searches."""
