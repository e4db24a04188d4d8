"""Linear relaxations of the layers, and bounds from going back through them."""
