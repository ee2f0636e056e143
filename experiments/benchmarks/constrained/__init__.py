"""General constraints, against SLSQP and trust-constr."""
