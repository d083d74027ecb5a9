"""The parts that every layer uses: keys, errors, limits, workers, and safe reading and writing."""
