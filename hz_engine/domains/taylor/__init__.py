"""Taylor models through formulas and circuits, a batch at a time."""
