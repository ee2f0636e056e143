"""General constraints, as a layer over the loop.

`lagrangian` is the method of multipliers: the loop minimises an augmented Lagrangian within the
bounds, and between its runs the multipliers and penalties change. That needs only products with
the Jacobian. Where the Jacobian is small enough to form, `sqp` runs first and usually reaches the
answer in far fewer evaluations. The verdict always comes from the augmented Lagrangian.

Converged means that the loop accepts the point as a minimum of the augmented Lagrangian, and that
the constraints hold, and are complementary to their multipliers, to within their rounding.
Together these are the KKT conditions, with no direction of negative curvature.
"""
