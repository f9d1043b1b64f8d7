"""Lets operators take tensors, and lets torch trace, batch and differentiate those calls."""
