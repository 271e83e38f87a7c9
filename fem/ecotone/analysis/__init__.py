"""How any study is run: levels of refinement, sweeps and comparisons; and the computations that studies share."""
