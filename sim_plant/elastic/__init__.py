"""The elastic engine: pressure waves, by the method of characteristics."""
