"""The search for the gains of the rival laws."""
