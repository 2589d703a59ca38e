"""Functions of operators, solvers and the preconditioner."""
