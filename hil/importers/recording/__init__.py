"""From a recording of a real site to a plant and a scenario for the bench."""
