"""Speed, memory and accuracy at full size. Run them all with `python -m benchmarks`."""
