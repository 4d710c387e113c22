"""Tables, plots and adapters. This layer reads results and computes nothing."""
