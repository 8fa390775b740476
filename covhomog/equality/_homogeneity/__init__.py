"""The recommended test, with its two statistics and its routes to a p-value."""
