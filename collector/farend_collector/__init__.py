"""The collector: it joins the probes' features, scores them and serves the results."""
