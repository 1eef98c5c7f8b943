"""EPANET input files, read and written through the EPANET toolkit."""
