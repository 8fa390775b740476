"""A user's table as grouped rows or moments, and the checks of a table."""
