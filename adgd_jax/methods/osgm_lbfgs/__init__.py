"""L-BFGS from a diagonal that is learned online.

The rules of a step, beyond those in the docstring of `osgm_lbfgs`:

- The first D comes from the units that the start shows: a large value with a small gradient. The
  first trial has length 1, or less if it would predict a decrease above both |f| and Σ|gx|.
- A trial is accepted by Armijo's condition, with 1e-4. If f has levelled out along it, it must
  deliver a quarter of its predicted decrease, so that no step leaps far onto a plateau.
- The centred u = log D is shrunk to u − clip(u, ±√(2 ln n))/max(var u, 1). So D is the identity
  until the scales differ by more than the learner's noise.
- After a rejected trial, a fit of ⟨g, s⟩τ + cτᵖ gives the share of it that was good, which limits
  the next. For 1 < p < 10 the trial gives a pair too. A non-finite trial shrinks t 10 times.
- Values that differ only by rounding are compared through their gradients. A step that moves
  nothing makes t and γ 10 times larger, and a search that fails empties the memory.

Why it converges. Every direction is one of descent: if rounding leaves −Hg uphill, −γDg takes its
place. Let f be bounded below with an L-Lipschitz gradient, and let the eigenvalues of H stay within
[m, M]. Then the angle θ between a trial and −g has cos θ ≥ m/M, and any trial shorter than
1.5‖g‖ cos θ/L is accepted. Each rejection shortens the next trial by a factor of 0.8 or less, so a
run of them ends. The first trial after an accepted one has t ≥ 1, and a rejection cuts it by a
bounded factor, so accepted steps are at least c‖g‖ long for some c > 0. Each then lowers f by a
multiple of ‖g‖², and g tends to zero. The bound on H is an assumption, as it is for L-BFGS on a
nonconvex loss. No rate is known. `ssbroyden` shares this search.
"""

from adgd_jax.methods.osgm_lbfgs._method import default_for, osgm_lbfgs
from adgd_jax.methods.osgm_lbfgs._step import OSGMLBFGSState

__all__ = ["OSGMLBFGSState", "default_for", "osgm_lbfgs"]
