"""PETSc and SLEPc algorithms on a system M dw/dt = -K w + F(w, t), with no ecology in them."""
