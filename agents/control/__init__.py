"""Control laws: plain objects with a `step`, free of I/O and clocks."""
