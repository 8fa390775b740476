"""One folder for each test. Its class is in estimator.py, and its formulas are beside it."""
