"""Input validation: convert arguments to arrays, or raise an error with a hint."""
