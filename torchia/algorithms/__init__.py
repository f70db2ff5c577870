"""The iterations themselves, as plain objects that know nothing of calls, batches or units."""
