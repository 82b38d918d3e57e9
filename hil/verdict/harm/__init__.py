"""The limit `no_harm`: a run against the same run on droop alone."""
