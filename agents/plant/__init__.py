"""The plant agent: a simulated network on the field link."""
