"""The harness, and the models that both kinds of benchmark use."""
