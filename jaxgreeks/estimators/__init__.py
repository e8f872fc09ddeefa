"""The estimators behind prices and Greeks, one to a file."""
