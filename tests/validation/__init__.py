"""Tests of argument conversion and validation."""
