"""Branch and bound over the ReLU blocks of a set or a closed loop."""
