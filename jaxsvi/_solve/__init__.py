"""`solve`: the loop, the derivative rule and the errors."""
