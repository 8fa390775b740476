"""From a user's table, summaries or Dask collection to grouped data."""
