"""pumpmesh."""
