"""Standard errors, intervals and tests, from solutions and the rows that gave them."""
