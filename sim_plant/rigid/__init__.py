"""The rigid-water-column engine."""
