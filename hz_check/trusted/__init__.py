"""What must be right: the readers, the kernel, the rules, and the walk through a proof."""
