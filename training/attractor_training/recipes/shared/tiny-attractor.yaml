# These values give a model of one of the paper's sizes the gates and the solver of the preset tiny.
gate_init: 1.0
gate_max: 2.0
attractor_output_scale: 0.1
solver_tol: 0.001
solver_min_iter: 1
