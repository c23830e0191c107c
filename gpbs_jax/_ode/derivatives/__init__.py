"""The mesh on which derivatives are taken, its replay, and the adjoint."""
