"""Files of sets: our own `.npz`, and those of ZonoOpt and zonoLAB."""
