"""Evaluates one variable of a formula on a frame, to numbers or to labels."""
