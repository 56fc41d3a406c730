"""One leader's problem over the followers' conditions, and the searches that solve it.

`problem.MPEC` becomes `pairs.Pairs`, which each reformulation turns into a `Program` by adding
columns on the right. `pipeline` runs the stages, which share one `Incumbent`.
"""
