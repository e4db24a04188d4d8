"""Finding slopes and multipliers. The kernel is sound for any, so none of this is trusted."""
