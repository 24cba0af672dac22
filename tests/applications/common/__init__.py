"""Tests of the modules that several applications share."""
