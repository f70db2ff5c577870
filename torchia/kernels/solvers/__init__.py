"""One algorithm a file, each with `scratch(zeros, sizes)` and `step(work, scratch, options)`.

`common.receive` runs before each step.
"""
