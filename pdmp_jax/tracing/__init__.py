"""The only code that reads jaxprs.

`capture` turns a function into a `Graph`. `motion` finds its branches on the position, and the
code that cannot be read. `rewrite` replaces each branch by a site, and `Program` evaluates the
result with its sites held, knowing what `degrees` and `walls` prove about it.
"""
