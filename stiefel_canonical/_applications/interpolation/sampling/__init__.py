"""The samples, their parameter axes, and checks on neighboring samples."""
