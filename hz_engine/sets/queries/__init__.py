"""Questions to a set: points, bounds, volumes and samples."""
