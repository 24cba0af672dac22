"""Removal of the sign, order and basis ambiguity of computed frames."""
