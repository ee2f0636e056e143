"""General constraints, as a layer over the loop.

`lagrangian` is the method of multipliers: the loop minimises an augmented Lagrangian within the
bounds, and between its runs the multipliers and penalties change. That needs only products with
the Jacobian. Where the Jacobian is small enough to form, `sqp` first tries to get there in far
fewer evaluations, as Newton's method does in ALGENCAN. It passes no verdict.

Converged means that the loop accepts the point as a minimum of the augmented Lagrangian, and that
the multipliers' update changes them by no more than the constraints' rounding explains. Together
these are the KKT conditions, with no direction of negative curvature.
"""
