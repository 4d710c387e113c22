"""What a formula may call: the functions and operators of R, and transforms that learn."""
