"""What a loop is: networks, plants, controllers, and problems with their sets."""
