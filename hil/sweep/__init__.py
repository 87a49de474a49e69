"""Many runs of an app, ranked: over captures, scenarios, seeds and parameter values."""
