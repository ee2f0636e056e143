"""When a solve stops, and why.

Converged means: along every direction, the slope of the loss is within its own noise.

`watch` follows the run, and `schedule` says when that is worth testing. `check` then tests it at a
`site`, in `rounds`:

1. The noise is the change in the gradient when x moves by a rounding.
2. One of the `probes` along a direction gives the curvature there, and `directions` lengthens it
   until that stands out from the noise. Each direction is conjugate to the earlier ones, so a steep
   one cannot hide a shallow one: this whitens the Hessian, whatever its condition number.
3. `newton` steps in that basis remove what slope there is. What a short one leaves is noise too.
4. `downhill` tries any way down that is left, as along a direction that was not curved.
5. `verdict` decides.

`causes` names what was found instead, and has the words for it.
"""
