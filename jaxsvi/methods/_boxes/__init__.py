"""Problems on boxes: quadratic programs, complementarity problems and their kin."""
