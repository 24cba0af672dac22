"""Modules that several applications share."""
