"""The method and the derivative that take any problem."""
