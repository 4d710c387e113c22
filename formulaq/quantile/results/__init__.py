"""What every regression returns: labels, tests, predictions and plots."""
