"""One algorithm a file, each with `step(work, options)`. `common.receive` runs before it."""
