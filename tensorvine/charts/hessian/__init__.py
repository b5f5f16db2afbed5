"""What the kernels for the backward pass through marginals share.

The gradient of `sum(marginals * upstream)` is the Hessian of the log partition times `upstream`.
The Hessian is symmetric, so this is also how fast each marginal changes as the scores move along
`upstream`: its slope. The kernels carry that derivative through the inside and outside passes.
"""
