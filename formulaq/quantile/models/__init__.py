"""A file for each estimator: its public function, and its subclass of `Model`."""
