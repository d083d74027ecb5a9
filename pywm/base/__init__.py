"""What every layer uses: keys, errors, limits, workers, and safe reading and writing of files."""
