"""From a model and a mesh to the system M dw/dt = -K w + F(w, t). The only place with UFL."""
