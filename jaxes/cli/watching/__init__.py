"""`jaxes status` and `jaxes report`."""
