"""The report, the plots, and the estimators for pipelines."""
