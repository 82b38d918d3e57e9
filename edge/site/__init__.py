"""What all stages share: the site file, the droop law, the events and the guards."""
