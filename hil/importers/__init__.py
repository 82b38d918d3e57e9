"""Plants and scenarios made from what users already have: a pandapower network, or a recording of the site."""
