"""Minimises the check loss: arrays in, frozen records out."""
