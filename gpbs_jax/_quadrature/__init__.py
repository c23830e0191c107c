"""Adaptive quadrature in one dimension, by Romberg's method on segments that are halved.

The main path runs through the first four modules:

    integrate.py   checks the arguments, hands the loop to the back end, and defines derivatives
    loop.py        the adaptive loop: estimate a segment, accept or halve it, and judge the sum
    rule.py        one segment: trapezoid rules, their extrapolation, and the error estimate
    mesh.py        the changes of variable, and the choice of the next segment

The other four each deal with one complication:

    tail.py        a singular or infinite endpoint, by summing a geometric series
    noise.py       an integrand whose own rounding error exceeds the tolerance
    search.py      an integrand that seems to be zero, because its peak fell between the samples
    integrand.py   a mesh that must also resolve the integrand's derivatives in its parameters

Notation: eps is the dtype's machine epsilon, and tiny is its least normal number. A *segment* is
what QUADPACK calls a subinterval, and a *level* is one trapezoid rule on a segment. A *magnitude*
is an integral of the absolute value. The integrand is a real vector with d components, and every
error test is made for each component.
"""
