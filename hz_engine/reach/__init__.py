"""Following enclosures and points of a loop over its horizon, and within a period."""
