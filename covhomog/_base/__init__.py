"""What every test shares: the base classes, the mixins, the run of a fit, and its summary."""
