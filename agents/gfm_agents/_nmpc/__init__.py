"""A nonlinear MPC for grid support, on what the converter can measure."""
