"""A small selected CI, which checks that a run starts from the lowest state."""
