"""The only code that reads jaxprs.

`capture` turns a function into a `Graph`. `rewrite` replaces each branch on the position by a
site, and `Program` evaluates the result with its sites held, knowing what `degrees` and `walls`
prove about it.
"""
