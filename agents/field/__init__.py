"""Hardware: channel maps and the drivers that read and write them."""
