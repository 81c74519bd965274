"""One call: plan, train, evaluate, check, fall back, report."""
