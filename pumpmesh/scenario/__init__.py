"""Scenario files, and the network and agent configs that follow from one."""
